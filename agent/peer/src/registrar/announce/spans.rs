//! Describes the spans that the tracker lacks, in as few bytes as it has agreed to: in full, or as a draft.

use std::sync::Arc;

use blockferry_host::task::blocking;
use blockferry_library::manifest::{Manifest, Manifests};
use blockferry_model::{
    delivery::{Effort, Route},
    failure::Result,
    ids::parse_all,
    manifest::{DraftSpan, Hint, Sieve, SpanNode, prefix},
};
use blockferry_proto::{
    announce_reply::{Terms, terms},
    announcement::{Close, DraftSpans, Spans, Step},
};

use super::{
    hints::{Basis, Hints},
    line::Line,
};

pub(super) const SPANS_PER_MESSAGE: usize = 512;
/// Up to 10 kB of fingerprints are not worth the second announcement that a draft needs.
const FEW_BLOCKS: u64 = 512;
/// What may wait for the end of the scan: 10 MB of fingerprints, and far fewer branches than a tracker lets wait.
const MOST_HELD_BLOCKS: u64 = 1 << 19;
const MOST_HELD_BRANCHES: u32 = 4096;

/// The push that an announcement is made for.
pub struct DraftWish {
    pub route: Route,
    pub effort: Effort,
}

/// Each has its index among the children of the branches that were asked about.
pub(super) type Lacked = Vec<(u32, SpanNode)>;

#[derive(Default)]
pub(super) struct Describer {
    effort: Effort,
    may_draft: bool,
    may_sieve: bool,
    /// None while every block of a draft needs its prefix.
    hints: Option<Hints>,
    /// Of all the spans that have been lacked so far.
    blocks: u64,
    /// Only the whole image says which blocks it has twice. So spans wait here, with the number of their branches.
    held: Vec<(u32, Lacked)>,
    scanned: Option<(Arc<Manifest>, Arc<Manifests>)>,
}

impl Describer {
    pub(super) fn new(wish: Option<&DraftWish>) -> Self {
        Self { effort: wish.map(|wish| wish.effort).unwrap_or_default(), ..Self::default() }
    }

    /// Whether it would rather wait for a round trip than send more.
    pub(super) fn is_patient(&self) -> bool {
        self.effort == Effort::Smallest
    }

    pub(super) fn accept(&mut self, terms: &Terms) -> Result<()> {
        self.may_draft = true;
        match &terms.basis {
            // Prefixes are stored during the scan, and let pushes that come at once share blocks. So they are what
            // ends soonest at an empty site, or at one with many manifests to read.
            Some(terms::Basis::Images(held)) if self.is_patient() || (1..8).contains(&held.images.len()) => {
                self.hints = Some(Hints::new(Basis::Images(parse_all(&held.images)?), self.effort));
            }
            Some(terms::Basis::BySieve(true)) => self.may_sieve = self.is_patient(),
            _ => {}
        }
        Ok(())
    }

    /// A sieve is wasted on blocks that the destination has, so it may cost a third of what their prefixes would.
    pub(super) fn sieve_budget(&self, image: &Manifest) -> Option<u64> {
        let lacked = if self.has_room() { self.blocks } else { image.blocks() };
        (self.may_sieve && self.is_drafting()).then_some(2 * lacked)
    }

    pub(super) fn take_sieve(&mut self, bytes: Vec<u8>) {
        self.hints = Sieve::from_bytes(bytes).map(|sieve| Hints::new(Basis::Sieve(sieve), self.effort));
    }

    /// Whether more may be asked during the scan.
    pub(super) fn has_room(&self) -> bool {
        self.held.is_empty()
            || (self.blocks < MOST_HELD_BLOCKS
                && self.held.iter().map(|(branches, _)| branches).sum::<u32>() < MOST_HELD_BRANCHES)
    }

    /// Completes the oldest branches that were sent ahead, now or at the next [`Self::release`].
    pub(super) async fn send_ahead(&mut self, line: &mut Line, branches: u32, spans: Lacked) {
        self.count(&spans);
        self.held.push((branches, spans));
        if self.hints.is_none() && !self.may_sieve {
            self.send_held(line).await;
        }
    }

    pub(super) fn scan_has_ended(&mut self, image: Arc<Manifest>, others: Arc<Manifests>) {
        (self.scanned, self.may_sieve) = (Some((image, others)), false);
    }

    /// Sends the spans that wait, unless the scan still runs. Each time may cost a reading of a manifest.
    pub(super) async fn release(&mut self, line: &mut Line) {
        if self.scanned.is_some() && !self.held.is_empty() {
            self.send_held(line).await;
        }
    }

    /// Sends children of the `newest` branches of the walk.
    pub(super) async fn send(&mut self, line: &mut Line, newest: u32, spans: Lacked) {
        self.count(&spans);
        for (branches, spans) in self.prepared(vec![(newest, spans)]).await {
            self.describe(line, Some(branches), spans).await;
        }
    }

    pub(super) fn close(&self, image: &Manifest) -> Step {
        if self.is_drafting() { Step::CloseDraft(image.checksum().0.into()) } else { Step::Close(Close {}) }
    }

    fn is_drafting(&self) -> bool {
        self.may_draft && self.blocks > FEW_BLOCKS
    }

    fn count(&mut self, spans: &Lacked) {
        self.blocks += spans.iter().map(|(_, span)| span.fingerprints.len() as u64).sum::<u64>();
    }

    async fn send_held(&mut self, line: &mut Line) {
        let held = std::mem::take(&mut self.held);
        for (branches, spans) in self.prepared(held).await {
            self.describe(line, None, spans).await;
            line.send(Step::StoreAhead(branches)).await;
        }
    }

    /// Gives the batches back once there are hints for their blocks.
    async fn prepared(&mut self, batches: Vec<(u32, Lacked)>) -> Vec<(u32, Lacked)> {
        let (scanned, so_far) = (self.scanned.clone().filter(|_| self.is_drafting()), self.blocks);
        let Some(scanned) = scanned else { return batches };
        let Some(mut hints) = self.hints.take() else { return batches };
        let prepare = move || {
            let blocks = batches.iter().flat_map(|(_, spans)| spans).flat_map(|(_, span)| &span.fingerprints);
            if let Err(failure) = hints.prepare(&scanned, blocks, so_far) {
                tracing::info!("the draft will be larger: {failure}");
            }
            (hints, batches)
        };
        let (hints, batches) = blocking(prepare).await;
        self.hints = Some(hints);
        batches
    }

    async fn describe(&self, line: &mut Line, newest: Option<u32>, spans: Lacked) {
        let mut spans = spans.into_iter().peekable();
        while spans.peek().is_some() {
            let batch = spans.by_ref().take(SPANS_PER_MESSAGE);
            let step = if self.is_drafting() {
                let lender = self.hints.as_ref().and_then(Hints::lender).map(|image| image.to_string());
                let drafts = Vec::from_iter(batch.map(|span| self.draft(span)));
                Step::DraftSpans(DraftSpans { lender, ..DraftSpans::of(newest, &drafts) })
            } else {
                Step::Spans(Spans { spans: batch.map(|(_, span)| span.into()).collect() })
            };
            line.send(step).await;
        }
    }

    fn draft(&self, (child, span): (u32, SpanNode)) -> DraftSpan {
        let hint = |block| self.hints.as_ref().map_or(Hint::Prefix(prefix(block)), |hints| hints.of(block));
        DraftSpan { child, hints: span.fingerprints.iter().map(hint).collect() }
    }
}
