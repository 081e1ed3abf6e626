//! Lets transfers to one site share what is on its way.
//!
//! A transfer that lacks much of what an earlier one is bringing waits for that image to arrive, and is planned only
//! then. So it reuses the shared blocks, and has that image as references for the rest, just as if it had come later.

use std::{sync::Arc, time::Duration};

use blockferry_model::{
    block::{MAX_BLOCKS, bytes_in},
    delivery::{Order, Progress, Rate},
    plan::Overlap,
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::planner::Planner;

/// A transfer waits if one in so many of its missing blocks is on its way. Going ahead with fewer costs at most
/// a quarter more bytes.
const WORTH_WAITING: u64 = 5;
/// It does not wait behind more than so many bytes for each that it saves.
const LONGEST_DETOUR: u64 = 64;
/// The earlier transfer may have a far slower source. Once it has begun, it gets this long, and the time that the
/// shared bytes would take at 1 Mbit/s.
const PATIENCE: Duration = Duration::from_secs(30);
const SLOWEST_RATE: u64 = 125_000;
/// After giving up on so many for being slow, it goes ahead.
const MOST_TOO_SLOW: usize = 2;
const MOST_MEMBERS: usize = 1024;

/// The pushes that have not ended, in the order in which they came. Each waits only for earlier ones.
#[derive(Default)]
pub(crate) struct Convoy(Mutex<Vec<Arc<Member>>>);

struct Member {
    order: Order,
    progress: watch::Receiver<Progress>,
    /// While it waits for another member, the bytes that have yet to arrive before that one ends.
    waits_behind: watch::Sender<u64>,
    /// Cancelled once its waiting is over, for other members and for its turn.
    begun: CancellationToken,
    gone: CancellationToken,
}

/// Keeps a transfer in the convoy, until it is dropped.
pub(crate) struct Ticket<'a> {
    convoy: &'a Convoy,
    member: Arc<Member>,
    ahead: Vec<Arc<Member>>,
}

impl Convoy {
    /// A push that finds it full goes on alone, to a queue that has a bound of its own.
    pub(crate) fn join(&self, order: Order, progress: watch::Receiver<Progress>) -> Option<Ticket<'_>> {
        let member = Arc::new(Member {
            order,
            progress,
            waits_behind: watch::Sender::new(0),
            begun: CancellationToken::new(),
            gone: CancellationToken::new(),
        });
        let mut members = Some(self.0.lock()).filter(|members| members.len() < MOST_MEMBERS)?;
        // A transfer that was told to go slowly must not slow down one that was not.
        let speed = |order: &Order| order.limit.map_or(u64::MAX, |Rate(rate)| rate.get());
        let ahead = members.iter().filter(|other| speed(&other.order) >= speed(&order)).cloned().collect();
        members.push(member.clone());
        Some(Ticket { convoy: self, member, ahead })
    }
}

impl Ticket<'_> {
    /// Waits until nothing that is worth waiting for is on its way.
    pub(crate) async fn wait_for_shared_blocks(&mut self, planner: &dyn Planner) {
        let mut too_slow = 0;
        while too_slow < MOST_TOO_SLOW {
            self.ahead.retain(|other| !other.gone.is_cancelled());
            if self.ahead.is_empty() {
                return;
            }
            let others = Vec::from_iter(self.ahead.iter().map(|other| other.order.image));
            // Sharing only saves bytes. Whatever is wrong with the planner shows when it is asked for a plan.
            let Ok(overlap) = planner.overlap(&others).await else { return };
            let Some(best) = worth_waiting_for(&overlap).filter(|&best| best < others.len()) else { return };
            tracing::info!("waiting for {}, which brings some of the same blocks", others[best]);
            let (leader, shared) = (self.ahead.remove(best), bytes_in(overlap.shared[best].min(MAX_BLOCKS)));
            tokio::select! {
                biased;
                () = leader.gone.cancelled() => {}
                () = leader.too_slow(shared) => too_slow += 1,
                () = leader.too_far(shared, &self.member.waits_behind) => {}
            }
            self.member.waits_behind.send_replace(0);
        }
    }

    pub(crate) fn begin(&self) {
        self.member.waits_behind.send_replace(0);
        self.member.begun.cancel();
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.convoy.0.lock().retain(|other| !Arc::ptr_eq(other, &self.member));
        self.member.gone.cancel();
    }
}

impl Member {
    /// Resolves when it has run for longer than the `shared` bytes are worth.
    async fn too_slow(&self, shared: u64) {
        self.begun.cancelled().await;
        tokio::time::sleep(PATIENCE + Duration::from_secs(shared / SLOWEST_RATE)).await;
    }

    /// Resolves when more has to arrive before it ends than the `shared` bytes are worth. Until then `told` has that figure.
    async fn too_far(&self, shared: u64, told: &watch::Sender<u64>) {
        let (mut progress, mut behind) = (self.progress.clone(), self.waits_behind.subscribe());
        loop {
            let Progress { missing, arrived, .. } = *progress.borrow_and_update();
            let to_come = missing - arrived + *behind.borrow_and_update();
            if to_come > shared.saturating_mul(LONGEST_DETOUR) {
                return;
            }
            told.send_replace(to_come);
            tokio::select! {
                biased;
                Ok(()) = progress.changed() => {}
                _ = behind.changed() => {}
            }
        }
    }
}

/// The earliest of those that bring the most.
fn worth_waiting_for(overlap: &Overlap) -> Option<usize> {
    let (best, &shared) = overlap.shared.iter().enumerate().rev().max_by_key(|&(_, shared)| shared)?;
    (shared > 0 && shared >= overlap.missing / WORTH_WAITING).then_some(best)
}
