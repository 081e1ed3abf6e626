//! Which extents someone is waiting for, and so which spans are worked on next.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, OnceLock},
};

use blockferry_model::{
    block::Extent,
    failure::{Failure, Result},
    manifest::Seal,
};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::{assembly::Assembly, stride::Stride};

/// The engine works in rounds. Each serves all demands of the highest priority that has any, and is not interrupted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Priority {
    /// Nobody is waiting. It is fetched a little at a time and in the order given, so that others can get ahead.
    Background,
    /// It is fetched in one request to each source, which takes the fewest bytes.
    Normal,
    /// A reader is blocked on it.
    Urgent,
}

#[derive(Default)]
pub(crate) struct Demands {
    board: Mutex<Board>,
    /// A demand has been made, a span has passed, or the transfer has moved on.
    changed: Notify,
    /// The image's whole seal, if that is known beforehand.
    pub(crate) seal: OnceLock<Seal>,
}

#[derive(Default)]
struct Board {
    open: BTreeMap<u64, (Priority, Vec<Extent>)>,
    next_number: u64,
    /// How many urgent demands there have been.
    hurries: u64,
    /// What the attempt that is under way has put together.
    assembly: Option<Arc<Assembly>>,
    /// Counts the times that blocks have come to lie elsewhere than was planned.
    edition: u64,
    outcome: Option<Result<()>>,
}

/// It is withdrawn when it is dropped.
pub(crate) struct Demand<'a> {
    demands: &'a Demands,
    number: u64,
}

impl Demands {
    pub(crate) fn make(&self, extents: Vec<Extent>, priority: Priority) -> Demand<'_> {
        let mut board = self.board.lock();
        let number = board.next_number;
        board.next_number += 1;
        board.hurries += u64::from(priority == Priority::Urgent);
        board.open.insert(number, (priority, extents));
        self.changed.notify_waiters();
        Demand { demands: self, number }
    }

    /// Whether this is a push: the whole image is wanted, and no reader is blocked.
    pub(crate) fn is_plain_push(&self) -> bool {
        let board = self.board.lock();
        let is_for_all = |(priority, extents): &(_, Vec<_>)| {
            *priority == Priority::Normal && extents.contains(&Extent::ALL)
        };
        board.open.values().any(is_for_all) && board.open.values().all(|demand| demand.0 != Priority::Urgent)
    }

    pub(crate) async fn turned_urgent(&self) {
        self.until(|board| board.open.values().any(|demand| demand.0 == Priority::Urgent).then_some(()))
            .await;
    }

    pub(crate) fn hurries(&self) -> u64 {
        self.board.lock().hurries
    }

    /// Waits for something to do, and gives the spans of the next round in order.
    pub(crate) async fn next_round(&self, assembly: &Assembly, stride: Stride) -> (Priority, Vec<usize>) {
        let round = |board: &Board, priority| {
            let demands = board.open.values().filter(|demand| demand.0 == priority);
            let lacking =
                demands.flat_map(|(_, extents)| extents).flat_map(|&extent| assembly.lacking(&[extent]));
            let (mut spans, mut to_fetch, mut in_all) = (BTreeSet::new(), 0, 0);
            for span in lacking.flatten() {
                if priority == Priority::Background
                    && (to_fetch >= stride.blocks_to_fetch() || in_all >= Stride::IN_ALL)
                {
                    break;
                }
                if spans.insert(span) && priority == Priority::Background {
                    to_fetch += assembly.awaits(span).map(|extent| extent.blocks).sum::<u64>();
                    in_all += assembly.outline.spans()[span].extent.blocks;
                }
            }
            (!spans.is_empty()).then(|| (priority, Vec::from_iter(spans)))
        };
        let highest_first = [Priority::Urgent, Priority::Normal, Priority::Background];
        self.until(|board| match assembly.outline.is_proved() {
            true => highest_first.into_iter().find_map(|priority| round(board, priority)),
            // Nothing can be read before all has come, so there is no point in short rounds.
            false => (!board.open.is_empty())
                .then(|| (Priority::Normal, assembly.lacking(&[]).into_iter().flatten().collect())),
        })
        .await
    }

    /// Waits for an assembly that can be read from. It is none once the library has the whole image.
    pub(crate) async fn assembly(&self) -> Result<Option<Arc<Assembly>>> {
        self.make(Vec::new(), Priority::Background).met().await
    }

    /// Says which assembly the demands are now to be met from, if any.
    pub(crate) fn serve_from(&self, assembly: Option<Arc<Assembly>>) {
        let mut board = self.board.lock();
        (board.edition, board.assembly) = (board.edition + u64::from(assembly.is_some()), assembly);
        self.changed.notify_waiters();
    }

    pub(crate) fn edition(&self) -> u64 {
        self.board.lock().edition
    }

    /// Resolves with a later edition, or a failure. An image that is whole has neither.
    pub(crate) async fn outdate(&self, edition: u64) -> Result<()> {
        let failure = |board: &Board| -> Option<Failure> { board.outcome.clone()?.err() };
        self.until(|board| failure(board).map(Err).or((board.edition > edition).then_some(Ok(())))).await
    }

    pub(crate) fn spans_have_passed(&self) {
        self.changed.notify_waiters();
    }

    /// Answers all demands, now and to come. Only the first outcome counts.
    pub(crate) fn end(&self, outcome: Result<()>) {
        self.board.lock().outcome.get_or_insert(outcome);
        self.serve_from(None);
    }

    async fn until<T>(&self, mut answer: impl FnMut(&Board) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(answer) = answer(&self.board.lock()) {
                return answer;
            }
            changed.await;
        }
    }
}

impl Demand<'_> {
    /// Gives the assembly that its blocks can be read from, or none once the library has the whole image.
    pub(crate) async fn met(self) -> Result<Option<Arc<Assembly>>> {
        let answer = |board: &Board| {
            if let Some(outcome) = &board.outcome {
                return Some(outcome.clone().map(|()| None));
            }
            let assembly = board.assembly.as_ref().filter(|assembly| assembly.outline.is_proved())?;
            assembly.lacking(&board.open[&self.number].1).is_empty().then(|| Ok(Some(assembly.clone())))
        };
        self.demands.until(answer).await
    }
}

impl Drop for Demand<'_> {
    fn drop(&mut self) {
        self.demands.board.lock().open.remove(&self.number);
    }
}
