//! `agent push`.

use std::{collections::BTreeSet, path::Path, time::Instant};

use blockferry_common::{
    cli::{Needs, Notice},
    net::{Pacer, Right},
};
use blockferry_disk::file;
use blockferry_host::task::Blocking;
use blockferry_model::{
    capacity::Capacity,
    delivery::{Destination, Effort, Route},
    failure::{Kind, OnFile, Result},
    holding::Holding,
    ids::ImageId,
    image::Description,
    names::{SiteName, TagName},
};
use blockferry_peer::{
    DraftWish,
    client::{Move, Moved},
};
use futures::future::{join_all, try_join_all};

use super::{
    Session,
    add::AddOptions,
    input::Accepted,
    sign::{MOST_TRIES, Mover, SignOptions},
    source,
    source::is_standard_input,
    summary::{Examined, Summary},
    tag,
    transfer::{TransferOptions, preview},
};
use crate::agent::Agent;

/// Make an image available at other sites, sending only what they lack
///
/// On a machine that does not hold the image, the sites that do are told to send it.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent push web-2.img\n  agent push web:staging --to paris --to tokyo --tag web:stable"
)]
pub(super) struct Push {
    /// An image, or a disk to add first: a file, a block device, an http(s) URL, or - for standard input
    #[arg(value_name = "IMAGE|FILE")]
    image: std::ffi::OsString,

    /// Where to; may be repeated. `best` is the site that `tracker place` ranks first, and makes --label a
    /// label that the site must have [default: the tracker's own site]
    #[arg(long, value_name = "SITE")]
    to: Vec<SiteName>,

    /// Move this tag to the image once it is in place everywhere; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<TagName>,

    #[command(flatten)]
    transfer: TransferOptions,
    #[command(flatten)]
    add: AddOptions,
    #[command(flatten)]
    needs: Needs,
    #[command(flatten)]
    signing: SignOptions,
}

impl Push {
    pub(super) async fn run(mut self, session: &Session) -> Result<()> {
        let needs = self.take_needs()?;
        self.check_site(session).await?;
        let mover = self.signing.mover(session, !self.tags.is_empty()).await?;
        let (began, pacer) = (Instant::now(), Pacer::new(self.transfer.limit));
        // Credentials that may not publish, or move a tag, should not find that out after the work.
        session.dialer.identity().iter().try_for_each(|identity| identity.require(Right::Publish))?;
        for tag in self.tags.iter().filter(|_| session.dialer.keyring().is_some()) {
            session.tracker.check_may_move(tag).await?;
        }
        let draft_for = self.draft_for().filter(|_| needs.is_none());
        let (subject, outsets) =
            tokio::join!(self.subject(session, &pacer, draft_for), mover.look_ahead(&self.tags));
        let (agent, image, examined) = subject?;
        session.patience.made_contact();
        if !self.tags.is_empty() {
            tag::ensure_meant(agent.as_ref(), image).await?;
            mover.doubt(agent.as_ref(), &self.image.to_string_lossy(), image).await?;
        }
        let held = match &agent {
            Some(agent) => {
                agent
                    .library
                    .blocking(move |library| {
                        Ok(library.locks.lease(image).ok().zip(library.records.holding(image)?))
                    })
                    .await?
            }
            None => None,
        };

        if let Some(needs) = needs {
            self.to.push(session.patience.persist(|| session.tracker.best_site(image, needs.clone())).await?);
        }
        let mut destinations: Vec<_> =
            BTreeSet::from_iter(self.to).into_iter().map(Destination::Site).collect();
        if destinations.is_empty() {
            destinations.push(Destination::Default);
        }
        if self.transfer.dry_run {
            return preview(session, agent.as_ref(), image, destinations, examined).await;
        }
        let mut moves = mover.prepare_all(agent.as_ref(), &self.tags, image, outsets).await?;
        let mut tries = 1..MOST_TRIES;
        let mut summary = loop {
            session.patience.persist(|| try_join_all(moves.iter().map(Move::announce))).await?;
            let summary = tokio::select! {
                summary = self.transfer.deliver(session, agent.as_ref(), image, destinations.clone(), &pacer) => summary,
                never = Move::keep_announcing(&moves) => match never {},
            };
            let is_refused = summary.failures.iter().any(|(_, failure)| failure.kind == Kind::Denied);
            if !is_refused || tries.next().is_none() || mover.catch_up(&mut moves).await != Ok(true) {
                break summary;
            }
        };
        summary.examined = examined;
        for (_, failure) in &mut summary.failures {
            if let (Some(agent), Kind::Verification) = (&agent, failure.kind) {
                // Our own file may have lost its status.
                let _ = agent.registrar.sync().await;
            }
            if let (Some((_, Holding::Suspect)), Kind::Unreachable) = (&held, failure.kind) {
                *failure = Kind::Verification.because(format!(
                    "the file of {image} has changed or vanished since it was added; push the file itself"
                ));
            }
        }
        let outcome = match summary.outcome() {
            Ok(()) => move_tags(session, agent.as_ref(), &mover, &moves, &mut summary).await,
            failed => failed,
        };
        join_all(moves[summary.tags.len()..].iter().map(Move::abandon)).await;
        summary.print(session, began, outcome)
    }

    /// Where the image goes, if a draft of its manifest may do. Of several destinations, a far one might have to
    /// settle it.
    fn draft_for(&self) -> Option<Destination> {
        let destination = match &self.to[..] {
            [] => Destination::Default,
            [site, others @ ..] => {
                others.iter().all(|other| other == site).then(|| Destination::Site(site.clone()))?
            }
        };
        (!self.transfer.dry_run && self.transfer.effort != Effort::Fast).then_some(destination)
    }

    /// The image to push, which is added first if a file was named.
    async fn subject(
        &self,
        session: &Session,
        pacer: &Pacer,
        draft_for: Option<Destination>,
    ) -> Result<(Option<Agent>, ImageId, Examined)> {
        let path = Path::new(&self.image);
        let spare_drafts = |agent: &Agent| agent.registrar.spare_drafts();
        if !self.names_a_file(session).await {
            let agent = session.synced(session.existing_agent()?.inspect(spare_drafts)).await?;
            let image = session.resolve(agent.as_ref(), &self.image.to_string_lossy()).await?;
            self.refresh(agent.as_ref(), image, pacer).await?;
            return Ok((agent, image, Examined::default()));
        }
        if source::is_local(path) {
            file::metadata(path).on("read", path).map_err(|failure| match self.add.input.are_given() {
                true if failure.kind == Kind::NotFound => {
                    failure.during("options such as --format and --copy are for a file, not for an image")
                }
                _ => failure,
            })?;
        }
        let agent = session.agent().inspect(spare_drafts)?;
        let wish = draft_for.map(|destination| DraftWish {
            route: Route { caller: Some(agent.library.name().clone()), destination },
            effort: self.transfer.effort,
        });
        let Accepted { image, found, warnings, .. } =
            self.add.add(session, &agent, path, pacer, wish.as_ref()).await?;
        // Now, while the push can still be stopped.
        warnings.iter().for_each(|warning| Notice::Warning.tell(warning));
        Ok((Some(agent), image, Examined { found, warnings }))
    }

    /// `--site paris` reads as if it said where to push.
    async fn check_site(&self, session: &Session) -> Result<()> {
        let mistaken = if self.to.is_empty() { session.mistaken_site().await? } else { None };
        let Some(site) = mistaken.filter(|site| !site.is_default).map(|site| site.name) else {
            return session.warn_of_mistaken_site("--to says where to push").await;
        };
        Err(Kind::Usage.because(format!(
            "--site names this machine's library, which is not the one that {site} serves; to push there, give --to {site}"
        )))
    }

    /// A file comes before an image of the same name, and an image before a directory.
    async fn names_a_file(&self, session: &Session) -> bool {
        let path = Path::new(&self.image);
        if is_standard_input(path)
            || self.image.as_encoded_bytes().contains(&b'/')
            || self.add.input.are_given()
        {
            return true;
        }
        if path.is_dir() {
            let image = session.tracker.image(&self.image.to_string_lossy()).await;
            return image.is_err_and(|failure| failure.kind == Kind::NotFound);
        }
        path.exists()
    }

    /// With `--to best`, takes that and the filters out of the other options.
    fn take_needs(&mut self) -> Result<Option<Capacity>> {
        if self.to.extract_if(.., |site| site.as_str() == "best").count() > 0 {
            return self.needs.with_labels(&std::mem::take(&mut self.add.labels)).map(Some);
        }
        if self.needs.any() {
            return Err(
                Kind::Usage.because("--cpus, --memory and --disk choose a site, so they need --to best")
            );
        }
        Ok(None)
    }

    /// For an image that was added earlier: reads its file again if that was touched, and adds names and labels.
    async fn refresh(&self, agent: Option<&Agent>, image: ImageId, pacer: &Pacer) -> Result<()> {
        let description = self.add.description();
        let described = description != Description::default();
        let holding = match agent {
            Some(agent) => agent.library.blocking(move |library| library.records.holding(image)).await?,
            None => None,
        };
        match (agent, holding) {
            (Some(agent), Some(holding)) if described || !holding.is_sound() => {
                let refresh = move |library: &blockferry_library::Library| {
                    library.checks.clear_suspicion(image)?;
                    library.records.update(image, |record| record.description.merge(description))
                };
                agent.library.blocking(refresh).await?;
                agent.registrar.announce(image, pacer).await
            }
            (_, None) if described => {
                Err(Kind::Usage.because("--name and --label need an image that this site holds"))
            }
            _ => Ok(()),
        }
    }
}

async fn move_tags(
    session: &Session,
    agent: Option<&Agent>,
    mover: &Mover<'_>,
    moves: &[Move],
    summary: &mut Summary,
) -> Result<()> {
    for step in moves {
        summary.tags.push(mover.make(step, true).await?);
    }
    if let Some(agent) = agent.filter(|_| !moves.is_empty()) {
        session.patience.persist(|| agent.registrar.sync()).await?;
    }
    summary.tags.iter().try_for_each(Moved::outcome)?;
    // A site that has taken the image for some tag need not follow every other that came with it.
    let follows_any =
        |site| summary.tags.iter().map(|moved| moved.taken_at(site)).reduce(Result::or).unwrap_or(Ok(()));
    summary.receipts.keys().try_for_each(follows_any)
}
