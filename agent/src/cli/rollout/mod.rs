//! `agent rollout`. The tracker does the work, and this command says what is wished, and watches.

mod show;
mod watch;

use std::time::Duration;

use blockferry_common::net::Pacer;
use blockferry_host::task::Blocking;
use blockferry_model::{
    delivery::Destination,
    failure::{Kind, Result},
    ids::ImageId,
    image::Status,
    names::{SiteName, TagName},
};
use blockferry_proto::{
    Assignment, Gate, NamedImage, Rollout, StartRolloutRequest, start_rollout_request::Wave,
    steer_rollout_request::Action,
};
use watch::Watcher;

use super::{
    Session,
    sign::{Mover, SignOptions},
    tag,
    transfer::TransferOptions,
};
use crate::{agent::Agent, shell::Script};

/// Take a release through waves of sites, with a check between them
///
/// The tracker holds the roll-out, so it goes on if this command is killed, and waits at its check. Running the same
/// command again picks it up. A check that fails rolls back the waves that have moved, and exits with 1.
#[derive(clap::Args)]
#[command(
    override_usage = "agent rollout [OPTIONS] <TAG> <IMAGE> --wave <SITES>...\n       agent rollout [OPTIONS] <TAG> <--status|--approve|--abort|--undo>",
    after_help = "Examples:\n  agent rollout web:stable web-2 --wave canary --wave region=eu --wave '*' --check ./smoke-test\n  agent rollout web:stable --status\n  agent rollout web:stable --abort",
    group = clap::ArgGroup::new("what").required(true).args(["image", "status", "abort", "undo", "approve"]),
    group = clap::ArgGroup::new("starting").multiple(true).requires("image").conflicts_with_all(["status", "abort", "undo", "approve"])
)]
pub(super) struct RollOut {
    /// Such as web:stable
    tag: TagName,

    /// A uuid, a prefix of one, a name or another tag
    #[arg(requires = "waves")]
    image: Option<String>,

    /// The sites of the next wave, with commas between: names, patterns with *, and labels as KEY=VALUE; may be repeated
    #[arg(long = "wave", value_name = "SITES", group = "starting")]
    waves: Vec<String>,

    /// Another disk of the release, which moves together with it; may be repeated
    #[arg(long, value_name = "TAG=IMAGE", value_parser = parse_part, group = "starting")]
    with: Vec<(TagName, String)>,

    /// A shell command that must succeed after each wave. It is run here, with FERRY_TAG, FERRY_IMAGE_UUID, FERRY_WAVE
    /// and FERRY_WAVE_SITES
    #[arg(long, value_name = "COMMAND", group = "starting")]
    check: Option<String>,

    /// A check that takes longer has failed
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = humantime::parse_duration)]
    check_timeout: Duration,

    /// Let each wave run for this long before its check, and before the next
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, group = "starting")]
    wait: Option<Duration>,

    /// Between waves, wait for someone's --approve
    #[arg(long, group = "starting")]
    approval: bool,

    /// Go on without so many offline sites of a wave, which catch up when they return [default: 0]
    #[arg(long, value_name = "N", group = "starting")]
    tolerate: Option<u32>,

    /// Return once the tracker can go on by itself
    #[arg(long, conflicts_with = "check")]
    detach: bool,

    /// Stop watching after this long, with exit code 4. The roll-out goes on
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = humantime::parse_duration)]
    timeout: Duration,

    /// Show how far the tag's latest roll-out is
    #[arg(long)]
    status: bool,

    /// Let the wave that waits for approval pass
    #[arg(long)]
    approve: bool,

    /// End it, and move back the waves that have moved
    #[arg(long)]
    abort: bool,

    /// The same, and also for one that is done
    #[arg(long)]
    undo: bool,

    #[command(flatten)]
    signing: SignOptions,
}

fn parse_part(text: &str) -> Result<(TagName, String)> {
    let (tag, image) =
        text.split_once('=').ok_or_else(|| Kind::Usage.because("write another disk as TAG=IMAGE"))?;
    Ok((tag.parse()?, image.into()))
}

impl RollOut {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let mover = self.signing.mover(session, !self.status && !self.approve).await?;
        let check = self.check.clone().map(|text| Script { text, limit: self.check_timeout });
        let watcher = Watcher { session, mover: &mover, tag: &self.tag, check, timeout: self.timeout };
        let rollout = match &self.image {
            Some(image) => self.start(session, &mover, image).await?,
            None => session.patience.persist(|| session.tracker.rollout(&self.tag)).await?,
        };
        let rollout = match () {
            () if self.abort || self.undo => {
                watcher.abort(&rollout, format!("{} asked for that", session.author()), self.undo).await?
            }
            () if self.approve && rollout.awaits_approval => {
                watcher.steer(&rollout, Action::Approved(rollout.wave)).await?
            }
            () if self.approve => {
                return Err(Kind::Conflict
                    .because(format!("nothing waits for approval; {}", show::summary(&rollout))));
            }
            () => rollout,
        };
        if self.status || self.approve || self.detach {
            return show::print(session, &rollout, None);
        }
        let (rollout, failure) = watcher.watch(rollout).await?;
        let failure = failure.or_else(|| {
            let is_back = rollout.waves.iter().flat_map(|wave| &wave.sites).all(|site| site.lacks.is_none());
            let has_failed = if self.image.is_some() { rollout.stage != "done" } else { !is_back };
            has_failed.then(|| Kind::Other.because(show::summary(&rollout)))
        });
        show::print(session, &rollout, failure)
    }

    async fn start(&self, session: &Session, mover: &Mover<'_>, reference: &str) -> Result<Rollout> {
        let (agent, mut parts, mut images) = (session.synced_agent().await?, Vec::new(), Vec::new());
        for (tag, reference) in
            [(&self.tag, reference)].into_iter().chain(self.with.iter().map(|(tag, image)| (tag, &image[..])))
        {
            let image = session.resolve(agent.as_ref(), reference).await?;
            tag::ensure_meant(agent.as_ref(), image).await?;
            mover.doubt(agent.as_ref(), reference, image).await?;
            let release = mover.release_of(tag, image, false).await?.map(Into::into);
            parts.push(Assignment {
                tag: tag.to_string(),
                image: Some(NamedImage::of(image, None)),
                release,
            });
            images.push(image);
        }
        let words = |wave: &String| {
            wave.split(',').map(str::trim).filter(|word| !word.is_empty()).map(Into::into).collect()
        };
        let wait_milliseconds = self.wait.unwrap_or_default().as_millis().try_into().unwrap_or(u64::MAX);
        let request = StartRolloutRequest {
            parts,
            waves: self.waves.iter().map(|wave| Wave { sites: words(wave) }).collect(),
            gate: Some(Gate { check: self.check.is_some(), wait_milliseconds, approval: self.approval }),
            tolerance: self.tolerate.unwrap_or(0),
            by: session.author(),
            unsigned: mover.may_drop_signatures(),
        };
        let rollout = session.patience.persist(|| session.tracker.start_rollout(request.clone())).await?;
        for (agent, image) in agent.iter().flat_map(|agent| images.iter().map(move |&image| (agent, image))) {
            if let Err(failure) = seed(session, agent, image, &rollout).await {
                session.output.warn(format!("cannot send {} to a first site: {failure}", image.short()));
            }
        }
        Ok(rollout)
    }
}

/// If only this library has the image, it is staged at the roll-out's first live site. From then on, nothing needs this machine.
async fn seed(session: &Session, agent: &Agent, image: ImageId, rollout: &Rollout) -> Result<()> {
    if agent.library.blocking(move |library| library.records.holding(image)).await?.is_none() {
        return Ok(());
    }
    let (known, sites) = (session.tracker.image(&image.to_string()).await?, session.tracker.sites().await?);
    let is_live = |name: &str| sites.iter().any(|site| site.live && site.name == name);
    let mut holders =
        known.sites.iter().filter(|(_, presence)| presence.status == Status::Available || presence.staged);
    if holders.any(|(site, _)| is_live(site.as_str())) {
        return Ok(());
    }
    let members = rollout.waves.iter().flat_map(|wave| &wave.sites).map(|site| &site.name);
    let first = members
        .chain(sites.iter().filter(|site| site.is_default).map(|site| &site.name))
        .find(|name| is_live(name));
    let first: SiteName = first
        .ok_or_else(|| Kind::Unreachable.because("none is live; run this again once one is"))?
        .parse()?;
    TransferOptions::staging()
        .deliver(session, Some(agent), image, vec![Destination::Site(first)], &Pacer::default())
        .await
        .outcome()
}
