//! Moves tags, and finds the sites that a move has left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    time::Duration,
};

use blockferry_model::{
    failure::{Kind, Result},
    hello::FLEET,
    ids::{ImageId, parse_all, texts},
    image::{Image, Status},
    names::{SiteName, TagName},
    release::{Refusal, Release, Statement},
    tag::TagMove,
};
use blockferry_proto::{MoveTagRequest, status::Call};
use futures::future::join_all;

use super::{Tracker, needing};

/// Many times within the minute after which the tracker lets a pending move lapse.
const RENEW_EVERY: Duration = Duration::from_secs(5);

/// One move of a tag. Making it again moves nothing twice.
#[derive(Clone)]
pub struct Move {
    pub tag: TagName,
    /// None for a rollback.
    pub image: Option<ImageId>,
    /// The only sites at which it is made.
    pub at: Vec<SiteName>,
    /// What was signed for it.
    pub statement: Option<Statement>,
    tracker: Tracker,
    request: MoveTagRequest,
}

/// A move that has been made.
pub struct Moved {
    pub change: TagMove,
    /// Sites whose daemons have not followed it.
    pub behind: BTreeSet<SiteName>,
    /// Sites that keep their paths until they have fetched the image.
    pub fetching: BTreeSet<SiteName>,
    /// Sites that had the tag's path, and lack the image that it names now.
    pub lacking: BTreeSet<SiteName>,
    /// Sites that check releases, and say that they keep what they had.
    pub refused: BTreeMap<SiteName, Refusal>,
}

impl Tracker {
    /// With no image it is a rollback. `expect` is the uuid that the tag must name, or empty if it must be new.
    pub fn prepare_move(
        &self,
        tag: &TagName,
        image: Option<ImageId>,
        expect: Option<String>,
        by: String,
    ) -> Move {
        let request = MoveTagRequest {
            tag: tag.to_string(),
            image: image.map(|image| image.to_string()),
            expect,
            by,
            request: uuid::Uuid::new_v4().to_string(),
            ..MoveTagRequest::default()
        };
        Move { tag: tag.clone(), image, at: Vec::new(), statement: None, tracker: self.clone(), request }
    }

    /// Fails unless these credentials may move the tag.
    pub async fn check_may_move(&self, tag: &TagName) -> Result<()> {
        self.prepare_move(tag, None, None, String::new()).dry_run(None).await
    }
}

impl Move {
    pub fn with_release(mut self, release: Release) -> Self {
        (self.statement, self.request.release) = (Some(release.statement.clone()), Some(release.into()));
        self
    }

    /// Lets it go through although the tag's last move was signed.
    pub fn unsigned(mut self, unsigned: bool) -> Self {
        self.request.unsigned = unsigned;
        self
    }

    /// From now until it is made, or for a minute, no site prunes its image.
    pub async fn announce(&self) -> Result<()> {
        self.dry_run(Some(true)).await
    }

    pub async fn keep_announcing(moves: &[Self]) -> Infallible {
        loop {
            tokio::time::sleep(RENEW_EVERY).await;
            // What is wrong with the tracker shows in the transfer too.
            join_all(moves.iter().map(Self::announce)).await;
        }
    }

    /// If this does not get through, the announcement lapses.
    pub async fn abandon(&self) {
        let _ = tokio::time::timeout(RENEW_EVERY, self.dry_run(Some(false))).await;
    }

    async fn dry_run(&self, pending: Option<bool>) -> Result<()> {
        self.tracker
            .calls()
            .move_tag(MoveTagRequest { dry_run: true, pending, ..self.request.clone() })
            .reply()
            .await?;
        Ok(())
    }

    pub async fn make(&self) -> Result<Moved> {
        let (mut calls, request) =
            (self.tracker.calls(), MoveTagRequest { at: texts(&self.at), ..self.request.clone() });
        let reply =
            if self.at.is_empty() { calls.move_tag(request).await } else { calls.move_tag_at(request).await };
        let mut reply = reply.map_err(needing(FLEET))?.into_inner();
        if self.request.release.is_some() && reply.release.is_none() {
            let tag = &self.tag;
            return Err(Kind::Other.because(format!(
                "a tracker moved {tag} and dropped its release; upgrade it, and sign again"
            )));
        }
        let (behind, refused) = (parse_all(&reply.behind)?, std::mem::take(&mut reply.refused).into_iter());
        let refused =
            refused.map(|(site, refusal)| Ok((site.parse()?, refusal.into()))).collect::<Result<_>>()?;
        let (fetching, exempt) = (parse_all(&reply.fetching)?, parse_all(&reply.exempt)?);
        let mut moved =
            Moved { change: reply.try_into()?, behind, fetching, lacking: BTreeSet::new(), refused };
        // The tag has moved either way, so a failure to find out is not the command's.
        if let Err(failure) = self.survey(&mut moved, &exempt).await {
            tracing::debug!("cannot tell which sites lose their path: {failure}");
        }
        Ok(moved)
    }

    async fn survey(&self, moved: &mut Moved, exempt: &BTreeSet<SiteName>) -> Result<()> {
        let (tracker, TagMove { from, to, sites: reached, .. }) = (&self.tracker, &moved.change);
        let Some(from) = from.filter(|from| from != to) else { return Ok(()) };
        let (from, to) = (from.to_string(), to.to_string());
        let (from, to, sites) = tokio::try_join!(tracker.image(&from), tracker.image(&to), tracker.sites())?;
        for site in sites.into_iter().filter(|site| site.daemon && reached.allow(&site.name)) {
            let name: SiteName = site.name.parse()?;
            if exempt.contains(&name) || moved.fetching.contains(&name) {
                continue;
            }
            let has =
                |image: &Image| image.sites.get(&name).is_some_and(|there| there.status == Status::Available);
            if has(&from) && !has(&to) && !moved.refused.contains_key(&name) {
                moved.lacking.insert(name.clone());
            }
            // A tracker of the first release does not say who is behind.
            if has(&from) && !site.live {
                moved.behind.insert(name);
            }
        }
        Ok(())
    }
}

impl Moved {
    /// Fails if a site goes on booting what the tag named before, and no further signature would change that.
    pub fn outcome(&self) -> Result<()> {
        self.refused.iter().find(|(_, refusal)| refusal.firm).map_or(Ok(()), |(site, _)| self.taken_at(site))
    }

    pub fn taken_at(&self, site: &SiteName) -> Result<()> {
        let refusal = self.refused.get(site).map(|refusal| self.told(site, refusal));
        refusal.map_or(Ok(()), |told| Err(Kind::Denied.because(told)))
    }

    fn told(&self, site: &SiteName, Refusal { reason, .. }: &Refusal) -> String {
        format!("{} has moved, but {site} does not follow it: {reason}", self.change.tag)
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let tag = &self.change.tag;
        let meanwhile =
            if self.change.from.is_some() { ", and may still boot what that named before" } else { "" };
        let behind = self.behind.iter().map(move |site| {
            format!("{site} has not followed {tag}{meanwhile}; it follows once its daemon runs")
        });
        // The first firm one is the outcome.
        let first = self.refused.iter().find(|(_, refusal)| refusal.firm);
        let refused = self
            .refused
            .iter()
            .filter(move |each| Some(*each) != first)
            .map(|(site, refusal)| self.told(site, refusal));
        let fetching = self.fetching.iter().map(move |site| {
            format!("{site} is behind: it keeps its path for {tag} until it has fetched the image; see `tracker fleet {tag}`")
        });
        behind.chain(fetching).chain(refused).chain(self.lacking.iter().map(move |site| {
            format!("{site} loses its path for {tag}, since the image is not available there; run `agent push {tag} --to {site}`")
        }))
    }
}
