//! Describes the spans that the tracker lacks, in as few bytes as it has agreed to: in full, or as a draft.

use std::sync::Arc;

use blockferry_host::task::blocking;
use blockferry_library::manifest::{Manifest, Manifests, Repeats};
use blockferry_model::{
    block::Fingerprint,
    delivery::{Effort, Route},
    failure::Result,
    ids::{ImageId, parse_all},
    manifest::{DraftSpan, SpanNode, prefix},
};
use blockferry_proto::{
    announce_reply::Terms,
    announcement::{Close, DraftSpans, Spans, Step},
};

use super::line::Line;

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
    /// Blocks that are in none of these images need no prefix, unless this one has them twice.
    basis: Option<Vec<ImageId>>,
    /// Of all the spans that have been lacked so far.
    blocks: u64,
    /// Only the whole image says which blocks it has twice. So spans wait here, with the number of their branches.
    held: Vec<(u32, Lacked)>,
    scanned: Option<(Arc<Manifest>, Arc<Manifests>)>,
    repeats: Option<Repeats>,
}

impl Describer {
    pub(super) fn new(wish: Option<&DraftWish>) -> Self {
        Self { effort: wish.map(|wish| wish.effort).unwrap_or_default(), ..Self::default() }
    }

    pub(super) fn accept(&mut self, terms: &Terms) -> Result<()> {
        // Prefixes are stored during the scan, and let pushes that come at once share blocks. So they are what ends
        // soonest at an empty site, or at one with many manifests to read.
        let pays = self.effort == Effort::Smallest || (1..8).contains(&terms.images.len());
        self.basis = (terms.prefixes_optional && pays).then(|| parse_all(&terms.images)).transpose()?;
        self.may_draft = true;
        Ok(())
    }

    /// Whether more may be asked during the scan.
    pub(super) fn has_room(&self) -> bool {
        self.held.is_empty()
            || (self.blocks < MOST_HELD_BLOCKS
                && self.held.iter().map(|(branches, _)| branches).sum::<u32>() < MOST_HELD_BRANCHES)
    }

    /// Completes the oldest branches that were sent ahead, now or once the scan has ended.
    pub(super) async fn send_ahead(&mut self, line: &mut Line, branches: u32, spans: Lacked) {
        self.count(&spans);
        self.held.push((branches, spans));
        if self.basis.is_none() || self.scanned.is_some() {
            self.release(line).await;
        }
    }

    pub(super) async fn scan_has_ended(
        &mut self,
        line: &mut Line,
        image: Arc<Manifest>,
        others: Arc<Manifests>,
    ) {
        self.scanned = Some((image, others));
        self.release(line).await;
    }

    /// Sends children of the `newest` branches of the walk.
    pub(super) async fn send(&mut self, line: &mut Line, newest: u32, spans: Lacked) {
        self.count(&spans);
        self.describe(line, Some(newest), spans).await;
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

    async fn release(&mut self, line: &mut Line) {
        for (branches, spans) in std::mem::take(&mut self.held) {
            self.describe(line, None, spans).await;
            line.send(Step::StoreAhead(branches)).await;
        }
    }

    async fn describe(&mut self, line: &mut Line, newest: Option<u32>, spans: Lacked) {
        let mut spans = spans.into_iter().peekable();
        while spans.peek().is_some() {
            let batch = spans.by_ref().take(SPANS_PER_MESSAGE);
            let step = if self.is_drafting() {
                self.look_for_repeats().await;
                Step::DraftSpans(DraftSpans::of(newest, &Vec::from_iter(batch.map(|span| self.draft(span)))))
            } else {
                Step::Spans(Spans { spans: batch.map(|(_, span)| span.into()).collect() })
            };
            line.send(step).await;
        }
    }

    fn draft(&self, (child, span): (u32, SpanNode)) -> DraftSpan {
        let is_needed =
            |block: &Fingerprint| self.repeats.as_ref().is_none_or(|repeats| repeats.may_include(block));
        let prefixes = span.fingerprints.iter().map(|block| is_needed(block).then(|| prefix(block)));
        DraftSpan { child, prefixes: prefixes.collect() }
    }

    /// Reads the manifests, once the prefixes that it may save are worth that.
    async fn look_for_repeats(&mut self) {
        let Some((image, others)) = self.scanned.clone() else { return };
        // At 100 Mbit/s, a prefix takes as long to send as some dozens of fingerprints take to read.
        let affordable = self.blocks * if self.effort == Effort::Smallest { 4096 } else { 32 };
        let pays = |basis: &mut Vec<ImageId>| image.blocks() * (1 + basis.len() as u64) <= affordable;
        let Some(basis) = self.basis.take_if(pays) else { return };
        let found =
            blocking(move || Repeats::of(&image, basis.into_iter().map(|other| others.open(other)))).await;
        self.repeats =
            found.inspect_err(|failure| tracing::info!("every block gets a prefix: {failure}")).ok();
    }
}
