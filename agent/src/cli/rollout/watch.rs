//! Follows a roll-out to its end, runs its checks, and signs its way back.

use std::time::{Duration, Instant};

use blockferry_common::cli::Notice;
use blockferry_model::{
    failure::{Failure, Kind, Result, required},
    names::TagName,
};
use blockferry_proto::{
    Rollout, SteerRolloutRequest,
    steer_rollout_request::{Abort, Action},
};

use super::show;
use crate::{
    cli::{Session, sign::Mover},
    shell::Script,
};

const SOONEST_LOOK: Duration = Duration::from_millis(50);
const LATEST_LOOK: Duration = Duration::from_secs(2);
/// A CI system stops a job that is silent.
const TELL_EVERY: Duration = Duration::from_secs(60);

pub(super) struct Watcher<'a> {
    pub(super) session: &'a Session,
    pub(super) mover: &'a Mover<'a>,
    pub(super) tag: &'a TagName,
    pub(super) check: Option<Script>,
    pub(super) timeout: Duration,
}

impl Watcher<'_> {
    /// Gives the roll-out as it was last seen, and if that was before its end, the reason.
    pub(super) async fn watch(&self, mut rollout: Rollout) -> Result<(Rollout, Option<Failure>)> {
        let (Session { patience, tracker, .. }, began, mut told) =
            (self.session, Instant::now(), (String::new(), Instant::now()));
        while !["done", "rolled-back"].contains(&rollout.stage.as_str()) {
            let summary = show::summary(&rollout);
            if summary != told.0 || told.1.elapsed() >= TELL_EVERY {
                Notice::Progress.tell(&summary);
                told = (summary.clone(), Instant::now());
            }
            let next = match &self.check {
                _ if began.elapsed() >= self.timeout => {
                    return Ok((
                        rollout,
                        Some(
                            Kind::Interrupted.because(format!(
                                "--timeout has passed, and the roll-out goes on; {summary}"
                            )),
                        ),
                    ));
                }
                Some(check) if rollout.awaits_check => match self.run(check, &rollout).await {
                    Ok(()) => self.steer(&rollout, Action::Checked(rollout.wave)).await,
                    Err(how) => {
                        self.abort(&rollout, format!("the check of wave {} {how}", rollout.wave + 1), false)
                            .await
                    }
                },
                _ if rollout.stage == "halted" => {
                    self.abort(
                        &rollout,
                        rollout.summary.rsplit_once("; ").unwrap_or_default().0.into(),
                        false,
                    )
                    .await
                }
                _ => {
                    tokio::time::sleep((told.1.elapsed() / 10).clamp(SOONEST_LOOK, LATEST_LOOK)).await;
                    patience.persist(|| tracker.rollout(self.tag)).await
                }
            }?;
            if next.id != rollout.id {
                return Ok((
                    rollout,
                    Some(Kind::Conflict.because(format!(
                        "another roll-out of {} has begun; see `tracker history`",
                        self.tag
                    ))),
                ));
            }
            rollout = next;
        }
        Ok((rollout, None))
    }

    async fn run(&self, check: &Script, rollout: &Rollout) -> Result<(), String> {
        let sites = rollout.waves.get(rollout.wave as usize).into_iter().flat_map(|wave| &wave.sites);
        let image = rollout.parts.first().and_then(|part| part.image.as_ref()).map_or("", |image| &image.id);
        let mut command = check.command();
        command
            .env("FERRY_TAG", self.tag.as_str())
            .env("FERRY_IMAGE_UUID", image)
            .env("FERRY_WAVE", (rollout.wave + 1).to_string());
        command.env("FERRY_WAVE_SITES", Vec::from_iter(sites.map(|site| &site.name[..])).join(" "));
        check.run_aloud(command).await
    }

    /// A release to go back by is signed only now, since whoever holds one can use it.
    pub(super) async fn abort(&self, rollout: &Rollout, reason: String, undo: bool) -> Result<Rollout> {
        let mut releases = Vec::new();
        for earlier in rollout.returns.iter().filter(|_| rollout.signed) {
            let (tag, image) = (earlier.tag.parse()?, required(earlier.image.as_ref())?.id.parse()?);
            let release = self.mover.release_of(&tag, image, true).await;
            let advice = format!(
                "{reason}, but going back cannot be signed. Run `agent rollout {tag} --abort --unsigned` first"
            );
            releases.extend(release.map_err(|failure| failure.during(advice))?.map(Into::into));
        }
        self.steer(
            rollout,
            Action::Abort(Abort { reason, releases, unsigned: self.mover.may_drop_signatures(), undo }),
        )
        .await
    }

    pub(super) async fn steer(&self, rollout: &Rollout, action: Action) -> Result<Rollout> {
        let (session, tag) = (self.session, self.tag.to_string());
        let request =
            SteerRolloutRequest { tag, id: rollout.id.clone(), by: session.author(), action: Some(action) };
        session.patience.persist(|| session.tracker.steer_rollout(request.clone())).await
    }
}
