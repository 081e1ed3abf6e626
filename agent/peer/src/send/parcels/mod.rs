//! Answers a request with parcels: those that are kept or that another request is making, and then new ones.

mod dispatch;
mod kept;
mod made;
mod making;
mod materials;

use std::{sync::Arc, time::Duration};

use blockferry_codec::{Offered, Pulse};
use blockferry_host::task::blocking;
use blockferry_library::Patches;
use blockferry_model::{
    block::{bytes_in, count},
    delivery::{Effort, Level},
    failure::Result,
};
use blockferry_proto::{End, from_source::Message};
use dispatch::Dispatch;
use kept::{Grade, Kept};
pub(super) use making::Memory;
pub(super) use materials::Materials;
use tokio::{sync::watch, time::Instant};

use super::outlet::Outlet;

const TELL_EVERY: Duration = Duration::from_secs(1);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// One request for parcels.
pub(super) struct Patching<'a> {
    pub(super) outlet: Outlet<'a>,
    pub(super) materials: Arc<Materials>,
    pub(super) effort: Effort,
    pub(super) compression: Option<Level>,
    pub(super) patches: &'a Arc<Patches>,
    pub(super) memory: &'a Memory,
}

/// Ends the work on other threads when the request does.
struct StopOnDrop<'a>(&'a Pulse);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Patching<'_> {
    /// `offered` is the destination's offer, which is on its way meanwhile.
    pub(super) async fn answer(&self, offered: impl Future<Output = Result<Offered>>) -> Result<()> {
        let _stop = StopOnDrop(&self.materials.pulse);
        let ((backlog, transmit), patched) = (self.outlet.open(), watch::Sender::new(0));
        let supply = async {
            let offered = offered.await?;
            let kept = Kept::open(self, &offered).await;
            self.supply(Dispatch::new(&self.materials.wanted, backlog, kept, &patched), offered).await
        };
        tokio::select! {
            biased;
            sent = async { tokio::try_join!(supply, transmit) } => sent.map(drop)?,
            failed = self.keep_telling(&patched) => failed?,
        }
        self.outlet.send(Message::End(End {})).await
    }

    async fn supply(&self, mut dispatch: Dispatch<'_>, offered: Offered) -> Result<()> {
        let (gauge, mut idle) = (self.outlet.gauge, Duration::ZERO);
        loop {
            let is_ours = dispatch.kept.try_to_write();
            self.replay(&mut dispatch).await?;
            if dispatch.unmade.is_empty() {
                return Ok(());
            }
            if is_ours || idle > self.patience(count(&dispatch.unmade)) {
                return self.make(dispatch, offered).await;
            }
            let since = Instant::now();
            tokio::time::sleep(LOOK_EVERY).await;
            idle += if gauge.backlog() == 0 { since.elapsed() } else { Duration::ZERO };
            self.materials.pulse.beat();
        }
    }

    /// For how long the link may stand idle while another request makes the same patch, for a link that may be far
    /// slower. It is about what so many blocks would take anyway.
    fn patience(&self, blocks: u64) -> Duration {
        let (at_least, bytes_a_second) = match self.effort {
            Effort::Smallest => (120, 1_000_000),
            Effort::Auto | Effort::Fast => (5, 8 * self.outlet.gauge.likely_rate()),
        };
        Duration::from_secs(at_least + bytes_in(blocks) / bytes_a_second)
    }

    /// Sends what has been kept since the last time, as far as it is of use here.
    async fn replay(&self, dispatch: &mut Dispatch<'_>) -> Result<()> {
        while !dispatch.unmade.is_empty()
            && let Some(record) = dispatch.kept.next().await
        {
            // What was made in haste is too large for a slow link.
            if !dispatch.has_use_for(&record.contents)
                || record.grade == Grade::Hasty && self.outlet.gauge.is_slow().await
            {
                continue;
            }
            self.outlet.gauge.room().await;
            let materials = self.materials.clone();
            let made = blocking(move || record.into_made(&materials)).await?;
            tracing::debug!(bytes = made.encoded.len(), "kept");
            dispatch.send(made)?;
        }
        Ok(())
    }

    /// A destination gives up a source that is silent. So it is told how far the patch is, but only while work goes on.
    async fn keep_telling(&self, patched: &watch::Sender<u64>) -> Result<()> {
        let mut told = (0, 0);
        loop {
            tokio::time::sleep(TELL_EVERY).await;
            let now = (*patched.borrow(), self.materials.pulse.beats());
            if now != told {
                self.outlet.send(Message::Patched(now.0 - told.0)).await?;
            }
            told = now;
        }
    }
}
