//! Reads an image in bounded memory, and gives out only spans that have held against their seals.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_common::{
    block::{BLOCK, Fingerprint, Position},
    failure::{Failure, Kind, OnFile, Result},
    fault,
    ids::ImageId,
    manifest::{Seal, Span, SpanNode},
    plan::Plan,
    task::cores,
};
use rayon::prelude::*;
use tokio_util::sync::CancellationToken;

use crate::{
    agent::Agent,
    buffer::Buffer,
    disk::Format,
    library::{Holders, Library, Recipe},
    manifest::Writer,
    receive::local_plan,
};

const SPANS_PER_CORE: usize = 16;

/// An image that is available or reconstitutable here. Its holders stay for as long as this does.
pub(crate) struct CheckedImage {
    library: Arc<Library>,
    plan: Plan,
    holders: Holders,
    recipe: Recipe,
    /// Stops the reading, so that an interrupted command can delete what it has written.
    pub(crate) stop: CancellationToken,
}

impl CheckedImage {
    pub(crate) async fn open(agent: &Agent, image: ImageId) -> Result<Self> {
        let (plan, holders) = local_plan(agent, image).await?;
        Ok(Self {
            library: agent.library.clone(),
            recipe: holders.resolve(plan.reused.iter().copied())?,
            plan,
            holders,
            stop: CancellationToken::new(),
        })
    }

    /// Stopping the image also stops its parent.
    pub(crate) async fn open_with_parent(
        agent: &Agent,
        image: ImageId,
        parent: Option<ImageId>,
    ) -> Result<(Self, Option<Self>)> {
        let image = Self::open(agent, image).await?;
        let parent = match parent {
            Some(parent) => Some(Self { stop: image.stop.clone(), ..Self::open(agent, parent).await? }),
            None => None,
        };
        Ok((image, parent))
    }

    pub(crate) fn size(&self) -> u64 {
        self.plan.size
    }

    pub(super) fn id(&self) -> ImageId {
        self.plan.image
    }

    /// Its latest name, or else its uuid.
    pub(super) fn name(&self) -> String {
        self.plan.description.name().map_or_else(|| self.id().to_string(), ToString::to_string)
    }

    /// Its file here, if it is available.
    pub(super) fn file(&self) -> Result<Option<(PathBuf, Format)>> {
        self.library.usable_file(self.id())
    }

    /// They are not proved to be the image's until [`Self::seal`] has returned.
    pub(super) fn spans(&self) -> &[Span] {
        &self.plan.spans
    }

    /// Reads the whole image, unless the library has a manifest that vouches for its spans.
    pub(super) fn seal(&self) -> Result<Seal> {
        match self.library.manifest(self.id()) {
            Ok(manifest) if manifest.outline()?.spans == self.plan.spans => Ok(manifest.root().seal()),
            _ => self.prove(|_, _| Ok(())),
        }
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
    pub(crate) fn for_each_span(&self, take: impl FnMut(Position, &[u8]) -> Result<()>) -> Result<()> {
        self.prove(take).map(drop)
    }

    fn prove(&self, mut take: impl FnMut(Position, &[u8]) -> Result<()>) -> Result<Seal> {
        let manifest = Writer::new(&self.library.scratch(), self.size())?;
        let (mut index, mut first_block) = (0, 0);
        for batch in self.plan.spans.chunks(SPANS_PER_CORE * cores().min(16)) {
            self.ensure_running()?;
            for (span, read) in
                batch.iter().zip(batch.par_iter().map(|span| self.read(span)).collect::<Vec<_>>())
            {
                let (bytes, node) = read?.ok_or_else(|| self.failed(span))?;
                manifest.put(index, first_block, span.extent.start, &node)?;
                (index, first_block) = (index + 1, first_block + span.extent.blocks);
                take(span.extent.start, span.bytes(&bytes, self.size()))?;
            }
        }
        let manifest = manifest.finish()?;
        // The seals of an image that is reconstitutable by chance came from the tracker.
        if manifest.image != self.plan.image {
            return Err(Kind::Verification
                .because(format!("the spans that were planned for {} make another image", self.plan.image)));
        }
        Ok(manifest.seal)
    }

    /// A span's whole blocks.
    pub(super) fn span_bytes(&self, span: &Span) -> Result<Buffer> {
        self.sealed(span)?.ok_or_else(|| self.failed(span))
    }

    /// None if it was read and differs.
    fn sealed(&self, span: &Span) -> Result<Option<Buffer>> {
        let bytes = self.holders.read_new(&self.recipe, span.extent)?;
        Ok(span.holds(&bytes, self.size()).then_some(bytes))
    }

    fn read(&self, span: &Span) -> Result<Option<(Buffer, SpanNode)>> {
        let Some(bytes) = self.sealed(span)? else { return Ok(None) };
        let fingerprints = Fingerprint::of_each(span.bytes(&bytes, self.size()).chunks(BLOCK));
        Ok(Some((bytes, SpanNode { seal: span.seal, fingerprints })))
    }

    fn failed(&self, span: &Span) -> Failure {
        let blamed = self.library.blame(&self.holders, self.plan.reused.within(span.extent).collect());
        let advice = blamed
            .ok()
            .and_then(|mut blamed| blamed.pop())
            .map_or_else(|| "`agent pull` fetches it whole".into(), |fault| fault.message);
        Kind::Verification.because(format!(
            "{} fails verification at byte {}: {advice}",
            self.plan.image,
            span.extent.start.offset()
        ))
    }
}
