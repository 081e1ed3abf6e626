//! Reads an image in bounded memory, and gives out only spans that have passed the verified reader.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_disk::Format;
use blockferry_engine::LocalImage;
use blockferry_host::{
    fault,
    task::{blocking, cores},
};
use blockferry_library::{Checks, Gathered, Library, Records};
use blockferry_model::{
    block::{Buffer, Position},
    failure::{Failure, Kind, OnFile, Result},
    ids::ImageId,
    image::Description,
    manifest::{Outline, Prover, Seal, Span},
    plan::Plan,
    verified::{Miss, Reader},
};
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

const SPANS_PER_CORE: usize = 16;

/// An image that is available or reconstitutable here. Its holders stay for as long as this does.
pub(crate) struct CheckedImage {
    records: Arc<Records>,
    checks: Arc<Checks>,
    plan: Plan,
    outline: Outline,
    blocks: Gathered,
    /// Stops the reading, so that an interrupted command can delete what it has written.
    pub(crate) stop: CancellationToken,
}

impl CheckedImage {
    pub(crate) async fn open(
        LocalImage { plan, holders, outline }: LocalImage,
        library: &Library,
    ) -> Result<Self> {
        let Library { manifests, records, checks, .. } = library.clone();
        blocking(move || {
            let kept = outline.map_or_else(|| manifests.open(plan.image)?.outline(), Ok);
            let outline = kept.or_else(|_| Outline::claimed(plan.image, plan.size, &plan.spans))?;
            let blocks = holders.gather(&plan.reused)?;
            Self { records, checks, plan, outline, blocks, stop: CancellationToken::new() }.proved()
        })
        .await
    }

    /// Reads the whole image once if only that can prove its spans.
    fn proved(self) -> Result<Self> {
        if self.outline.is_proved() {
            return Ok(self);
        }
        let mut prover = Prover::default();
        let examine = |span: &Span| {
            Reader::new(&self.outline, &self.blocks)
                .examine(span, &mut Buffer::zeroed(span.extent.buffer_len()))
        };
        self.in_order(examine, |span, node| {
            prover.add(span.extent.start, &node);
            Ok(())
        })?;
        Ok(Self { outline: prover.finish(self.id(), self.size())?, ..self })
    }

    pub(crate) fn size(&self) -> u64 {
        self.outline.size()
    }

    pub(super) fn id(&self) -> ImageId {
        self.plan.image
    }

    pub(super) fn description(&self) -> &Description {
        &self.plan.description
    }

    /// Its latest name, or else its uuid.
    pub(super) fn name(&self) -> String {
        self.plan.description.name().map_or_else(|| self.id().to_string(), ToString::to_string)
    }

    /// Its file here, if it is available.
    pub(super) fn file(&self) -> Result<Option<(PathBuf, Format)>> {
        self.records.usable_file(self.id())
    }

    pub(super) fn outline(&self) -> &Outline {
        &self.outline
    }

    pub(super) fn spans(&self) -> &[Span] {
        self.outline.spans()
    }

    pub(super) fn seal(&self) -> Result<Seal> {
        self.outline.seal()
    }

    pub(super) fn ensure_running(&self) -> Result<()> {
        if self.stop.is_cancelled() { Err(Kind::Interrupted.because("stopped")) } else { Ok(()) }
    }

    /// Writes it into an empty file, sparse.
    pub(crate) fn write_raw(&self, file: &File, path: &Path) -> Result<()> {
        file.set_len(self.size()).on("write", path)?;
        self.for_each_span(|at, bytes| {
            fault::point("export.write")
                .and_then(|()| file.write_all_at(bytes, at.offset()))
                .on("write", path)
        })
    }

    /// Gives `take` each span's place and bytes. All between them is zeros.
    pub(crate) fn for_each_span(&self, mut take: impl FnMut(Position, &[u8]) -> Result<()>) -> Result<()> {
        self.in_order(
            |span| self.read(span),
            |span, bytes| take(span.extent.start, &bytes[..span.extent.bytes_within(self.size()) as usize]),
        )
    }

    /// A span's whole blocks.
    pub(super) fn span_bytes(&self, span: &Span) -> Result<Buffer> {
        self.read(span).map_err(|miss| self.explain(miss))
    }

    fn read(&self, span: &Span) -> Result<Buffer, Miss> {
        Reader::new(&self.outline, &self.blocks).span(span)
    }

    /// Reads all spans, a few at a time on all cores.
    fn in_order<T: Send>(
        &self,
        read: impl Fn(&Span) -> Result<T, Miss> + Sync,
        mut take: impl FnMut(&Span, T) -> Result<()>,
    ) -> Result<()> {
        for batch in self.spans().chunks(SPANS_PER_CORE * cores().min(16)) {
            self.ensure_running()?;
            for (span, read) in batch.iter().zip(batch.par_iter().map(&read).collect::<Vec<_>>()) {
                take(span, read.map_err(|miss| self.explain(miss))?)?;
            }
        }
        Ok(())
    }

    fn explain(&self, miss: Miss) -> Failure {
        let span = match miss {
            Miss::Differs(span) => span,
            Miss::Unchecked(failure) => return failure,
        };
        let blamed = self.checks.blame(&self.blocks.holders, self.plan.reused.within(span).collect());
        let advice = blamed
            .ok()
            .and_then(|mut blamed| blamed.pop())
            .map_or_else(|| "`agent pull` fetches it whole".into(), |blamed| blamed.failure.message);
        Kind::Verification.because(format!(
            "{} fails verification at byte {}: {advice}",
            self.id(),
            span.start.offset()
        ))
    }
}
