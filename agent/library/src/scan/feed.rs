//! What others learn of a scan while it runs: how far it is, and the manifest's lowest branches.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use blockferry_model::{
    block::Position,
    manifest::{Branch, Child, SpanNode, ends_branch},
};
use tokio::sync::mpsc;

/// About 70 MB of data.
const BRANCHES_PER_BATCH: usize = 16;
/// A scan that is further ahead of its listener waits, which bounds the memory.
const QUEUED_BATCHES: usize = 8;

/// A branch whose children are spans, with those spans.
#[derive(Default)]
pub struct LowBranch {
    pub branch: Branch,
    pub spans: Vec<SpanNode>,
}

#[derive(Default)]
pub struct Scanned {
    bytes: AtomicU64,
    listener: Option<mpsc::Sender<Vec<LowBranch>>>,
}

impl Scanned {
    /// One that hands on the lowest branches, in order, until it or the receiver is dropped.
    pub fn with_listener() -> (Self, mpsc::Receiver<Vec<LowBranch>>) {
        let (listener, batches) = mpsc::channel(QUEUED_BATCHES);
        (Self { bytes: AtomicU64::default(), listener: Some(listener) }, batches)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub(super) fn count(&self, bytes: u64) {
        self.bytes.fetch_add(bytes, Relaxed);
    }

    pub(super) fn feed(&self) -> Feed<'_> {
        Feed { listener: self.listener.as_ref(), batch: Vec::new(), start: Position(0), began: false }
    }
}

/// Groups one scan's spans as its manifest will.
pub(super) struct Feed<'a> {
    listener: Option<&'a mpsc::Sender<Vec<LowBranch>>>,
    batch: Vec<LowBranch>,
    /// Of the last branch.
    start: Position,
    began: bool,
}

impl Feed<'_> {
    pub(super) fn extend(&mut self, spans: Vec<(Position, SpanNode)>) {
        if self.listener.is_none() {
            return;
        }
        let has_ended = |low: &LowBranch| {
            low.branch.children.last().is_some_and(|last| ends_branch(low.spans.len(), &last.name))
        };
        for (start, span) in spans {
            if self.batch.last().is_none_or(has_ended) {
                if self.batch.len() == BRANCHES_PER_BATCH {
                    self.hand_on();
                }
                self.batch.push(LowBranch::default());
                self.start = start;
            }
            let low = self.batch.last_mut().expect("a branch is open");
            low.branch.children.push(Child { offset: start - self.start, name: span.name() });
            low.spans.push(span);
        }
    }

    /// An image of less than one batch is not handed on, since nothing would overlap.
    pub(super) fn finish(mut self) {
        if self.began {
            self.hand_on();
        }
    }

    fn hand_on(&mut self) {
        let batch = std::mem::take(&mut self.batch);
        self.listener = self.listener.filter(|listener| listener.blocking_send(batch).is_ok());
        self.began = true;
    }
}
