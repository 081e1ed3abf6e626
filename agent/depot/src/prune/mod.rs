//! Removes old images, and what no image needs. `docs/depot-format.md` says why that is safe beside a publish or a pull.

mod choice;
mod watch;

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
    time::Timestamp,
};
use choice::Choice;
pub use choice::Retention;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout_at};
use uuid::Uuid;
use watch::LEASE;
pub(crate) use watch::Watch;

use crate::{
    depot::Depot,
    format::{Entry, Key, Pruning},
    store::AT_ONCE,
    survey::Survey,
};

/// A prune that cannot renew its note stops after this long, which leaves its last requests time to end.
const RENEW_WITHIN: Duration = Duration::from_secs(LEASE.as_secs() / 2);
const RENEW_EVERY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Pruned {
    pub removed: BTreeMap<ImageId, Entry>,
    pub freed: u64,
    /// The bytes that are still kept for pulls that may be running, and when the last of them can go.
    pub waiting: u64,
    pub due: Option<Timestamp>,
}

impl Depot {
    /// Says what [`Self::prune`] would do.
    pub async fn preview_prune(&self, retention: Retention) -> Result<Pruned> {
        let note = self.get::<Pruning>(&Key::pruning()).await?.unwrap_or_default().0;
        Ok(self.choose(retention, &note).await?.outcome)
    }

    pub async fn prune(&self, retention: Retention) -> Result<Pruned> {
        // Not even its note is written to a depot that it cannot prune.
        self.keeper()?;
        self.survey_all().await?;
        let (run, calm) = (Uuid::new_v4().to_string(), Watch::begin(self).await?);
        let deadline = Instant::now() + RENEW_WITHIN;
        let claim = |note: Option<Pruning>| match note.unwrap_or_default() {
            note if calm.has_seen(&note) => {
                Ok((Pruning { run: run.clone(), alive: Some(Timestamp::now()), ..note }, Vec::new()))
            }
            _ => Err(overtaken()),
        };
        let note = self.update(&Key::pruning(), claim).await?;
        let outcome = tokio::select! {
            outcome = self.sweep(retention, note) => outcome,
            Err(failure) = self.stay_alive(&run, deadline) => Err(failure),
        };
        let ended = self.change_note(&run, |note| note.alive = None).await;
        let outcome = outcome.and_then(|outcome| ended.map(|()| outcome))?;
        self.relist().await.map(|()| outcome)
    }

    async fn survey_all(&self) -> Result<Survey> {
        let survey = self.survey().await?;
        match survey.unreadable.first().cloned() {
            Some(failure) => {
                Err(failure.during("nothing is pruned while it is unknown what a document needs"))
            }
            None => Ok(survey),
        }
    }

    async fn choose(&self, retention: Retention, note: &Pruning) -> Result<Choice> {
        let (survey, keeper) = (self.survey_all().await?, self.keeper()?);
        let stock =
            keeper.take_stock().await.map_err(|failure| failure.during(format!("cannot list {self}")))?;
        Ok(Choice::make(survey, stock, note, retention, Timestamp::now()))
    }

    /// Objects are noted before their entries go, since a registry has no other list of them.
    async fn sweep(&self, retention: Retention, note: Pruning) -> Result<Pruned> {
        let (Choice { outcome, to_erase, unneeded }, keeper) =
            (self.choose(retention, &note).await?, self.keeper()?);
        self.change_note(&note.run, |note| note.unneeded = unneeded.clone()).await?;
        for key in outcome.removed.keys().map(|&image| Key::image(image)) {
            keeper.delete(&key).await.map_err(|failure| self.about(&key, failure))?;
        }
        let erasures = stream::iter(Vec::from_iter(to_erase.iter().map(|&name| keeper.erase(name))));
        erasures
            .buffer_unordered(AT_ONCE)
            .try_collect::<()>()
            .await
            .map_err(|failure| failure.during(self))?;
        self.change_note(&note.run, |note| note.unneeded.retain(|name, _| !to_erase.contains(name))).await?;
        Ok(outcome)
    }

    async fn stay_alive(&self, run: &str, mut deadline: Instant) -> Result<Infallible> {
        loop {
            let renew = async {
                tokio::time::sleep(RENEW_EVERY).await;
                let began = Instant::now();
                self.change_note(run, |note| note.alive = Some(Timestamp::now())).await.map(|()| began)
            };
            let too_slow = |_| {
                Kind::Interrupted.because(format!("{self} answers too slowly to be pruned safely; try again"))
            };
            deadline = timeout_at(deadline, renew).await.map_err(too_slow)?? + RENEW_WITHIN;
        }
    }

    async fn change_note(&self, run: &str, change: impl Fn(&mut Pruning)) -> Result<()> {
        let changed = |note: Option<Pruning>| {
            let mut note = note.filter(|note| note.run == run).ok_or_else(overtaken)?;
            change(&mut note);
            Ok((note, Vec::new()))
        };
        self.update(&Key::pruning(), changed).await.map(drop)
    }
}

fn overtaken() -> Failure {
    Kind::Conflict.because("another prune is running; try again when it has ended")
}
