//! Moves tags, and finds the sites that a move has left out.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use blockferry_model::{
    failure::Result,
    ids::{ImageId, parse_all},
    image::{Image, Status},
    names::{SiteName, TagName},
    tag::TagMove,
};
use blockferry_proto::{MoveTagRequest, status::Call};
use futures::future::join_all;

use super::Tracker;

/// Many times within the minute after which the tracker lets a pending move lapse.
const RENEW_EVERY: Duration = Duration::from_secs(5);

/// One move of a tag. Making it again moves nothing twice.
pub struct Move {
    tracker: Tracker,
    request: MoveTagRequest,
}

/// A move that has been made.
pub struct Moved {
    pub change: TagMove,
    /// Sites whose daemons have not followed it.
    pub behind: BTreeSet<SiteName>,
    /// Sites that had the tag's path, and lack the image that it names now.
    pub lacking: BTreeSet<SiteName>,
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
        let (tag, image) = (tag.to_string(), image.map(|image| image.to_string()));
        let request = uuid::Uuid::new_v4().to_string();
        Move {
            tracker: self.clone(),
            request: MoveTagRequest { tag, image, expect, by, request, dry_run: false, pending: None },
        }
    }

    /// Fails unless these credentials may move the tag.
    pub async fn check_may_move(&self, tag: &TagName) -> Result<()> {
        self.prepare_move(tag, None, None, String::new()).dry_run(None).await
    }
}

impl Move {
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
        let reply = self.tracker.calls().move_tag(self.request.clone()).reply().await?;
        let behind = parse_all(&reply.behind)?;
        let mut moved = Moved { change: reply.try_into()?, behind, lacking: BTreeSet::new() };
        // The tag has moved either way, so a failure to find out is not the command's.
        if let Err(failure) = self.survey(&mut moved).await {
            tracing::debug!("cannot tell which sites lose their path: {failure}");
        }
        Ok(moved)
    }

    async fn survey(&self, moved: &mut Moved) -> Result<()> {
        let (tracker, TagMove { from, to, .. }) = (&self.tracker, &moved.change);
        let Some(from) = from.filter(|from| from != to) else { return Ok(()) };
        let (from, to) = (from.to_string(), to.to_string());
        let (from, to, sites) = tokio::try_join!(tracker.image(&from), tracker.image(&to), tracker.sites())?;
        for site in sites.into_iter().filter(|site| site.daemon) {
            let name: SiteName = site.name.parse()?;
            let has =
                |image: &Image| image.sites.get(&name).is_some_and(|there| there.status == Status::Available);
            if has(&from) && !has(&to) {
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
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        let tag = &self.change.tag;
        let meanwhile =
            if self.change.from.is_some() { ", and may still boot what that named before" } else { "" };
        let behind = self.behind.iter().map(move |site| {
            format!("{site} has not followed {tag}{meanwhile}; it follows once its daemon runs")
        });
        behind.chain(self.lacking.iter().map(move |site| {
            format!("{site} loses its path for {tag}, since the image is not available there; run `agent push {tag} --to {site}`")
        }))
    }
}
