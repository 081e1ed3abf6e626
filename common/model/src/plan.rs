//! The plan for one image at one site: a plain value that the tracker makes and the destination runs.

use crate::{
    address::Address,
    block::{Checksum, Extent, MAX_SIZE, Position, blocks_in},
    failure::{Kind, Malformed, Result, ensure},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::{MAX_SPAN_BLOCKS, Span},
    names::SiteName,
    runs::{Place, Run, Runs},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Plan {
    pub image: ImageId,
    pub size: u64,
    pub checksum: Checksum,
    pub description: Description,
    pub site: SiteName,
    /// Counts the plans made for one transfer.
    pub attempt: u32,
    pub spans: Vec<Span>,
    /// Runs that the destination's holders supply.
    pub reused: Runs,
    /// All other runs, each from the place in this image where its blocks first occur.
    pub arriving: Runs,
    pub sources: Vec<Source>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub library: LibraryId,
    pub site: SiteName,
    pub address: Option<Address>,
    /// It holds this very image, so it can send any span again.
    pub holds_image: bool,
    /// The first occurrences that it sends, and where it finds them.
    pub sends: Runs,
    /// Blocks that both ends hold and that the missing ones may resemble, end to end.
    pub references: Runs,
    /// Such blocks that only the destination holds.
    pub dropped: Runs,
}

impl Plan {
    /// The bytes that are not zeros.
    pub fn data(&self) -> u64 {
        self.spans.iter().map(|span| span.extent.bytes_within(self.size)).sum()
    }

    /// Where each block that the destination lacks first occurs.
    pub fn missing(&self) -> impl Iterator<Item = Extent> {
        self.arriving
            .iter()
            .filter(|run| run.from.position == run.at)
            .map(|run| run.at.extent(run.distinct()))
    }

    /// The bytes of the distinct blocks that the destination lacks.
    pub fn missing_bytes(&self) -> u64 {
        self.missing().map(|extent| extent.bytes_within(self.size)).sum()
    }

    /// How many runs all its lists have.
    pub fn runs(&self) -> usize {
        let of_source = |source: &Source| source.sends.len() + source.references.len() + source.dropped.len();
        self.reused.len() + self.arriving.len() + self.sources.iter().map(of_source).sum::<usize>()
    }

    /// The bytes of memory that its lists take.
    pub fn weight(&self) -> usize {
        self.runs() * size_of::<Run<Place>>() + self.spans.len() * size_of::<Span>()
    }

    /// Cuts it down to `most` runs, if need be by leaving out its references, which only save bytes.
    pub fn within(mut self, most: usize) -> Result<Self> {
        if self.runs() > most {
            self.sources
                .iter_mut()
                .for_each(|source| (source.references, source.dropped) = Default::default());
        }
        if self.runs() > most {
            return Err(Kind::Usage.because(format!(
                "{} would reach {} in {} separate runs of blocks, and a plan can have {most}; split the disk",
                self.image,
                self.site,
                self.runs()
            )));
        }
        Ok(self)
    }

    /// A source's references as the destination finds them: those in the image itself lie in its holders.
    pub fn local_references(&self, source: &Source) -> Runs {
        let mut local = Runs::default();
        for run in source.references.iter() {
            if run.from.file != self.image {
                local.push(*run);
                continue;
            }
            for part in self.reused.within(run.from.position.extent(run.distinct())) {
                let next = run.redirected(part.at - run.from.position, part.blocks, part.from);
                local.push(Run { repeats: run.repeats || part.repeats, ..next });
            }
        }
        local
    }

    /// The same as [`Self::check`], and that running it can end: it has sources for what is missing, and does without
    /// what has failed.
    pub fn check_for_transfer(&self, without: &Exclusions) -> Result<(), Malformed> {
        self.check()?;
        ensure(self.arriving.is_empty() || !self.sources.is_empty(), "no source sends what is missing")?;
        let has_failed = self.sources.iter().any(|source| without.lost.contains(&source.library))
            || self.reused.files().iter().any(|holder| without.unusable.contains(holder));
        ensure(!has_failed, "a plan counts on a source or a holder that has failed")
    }

    /// Checks that the spans lie in order within the image, that each of their blocks has exactly one origin, and that
    /// nothing else is written.
    pub fn check(&self) -> Result<(), Malformed> {
        ensure(self.size <= MAX_SIZE, "the image is larger than 256 TiB")?;
        let mut end = Position(0);
        for Span { extent, .. } in &self.spans {
            ensure((1..=MAX_SPAN_BLOCKS as u64).contains(&extent.blocks), "a span is empty or too long")?;
            ensure(extent.start >= end, "the spans are out of order")?;
            end = Position(extent.start.0.saturating_add(extent.blocks));
            ensure(end.0 <= blocks_in(self.size), "a span lies past the end of the image")?;
        }
        let spanned: u64 = self.spans.iter().map(|span| span.extent.blocks).sum();
        ensure(self.reused.blocks() + self.arriving.blocks() == spanned, "the runs do not fill the spans")?;
        for span in &self.spans {
            let runs = self.reused.within(span.extent).chain(self.arriving.within(span.extent));
            ensure(tile(runs.map(|run| run.extent()), [span.extent]), "the runs do not fill the spans")?;
        }
        let missing: Runs<Position> = self.missing().map(|extent| Run::new(extent, extent.start)).collect();
        let awaited = |run: &Run<_>, from: Position| missing.covers(from.extent(run.distinct()));
        ensure(self.arriving.iter().all(|run| awaited(run, run.from.position)), "a block never arrives")?;
        let sent = self.sources.iter().flat_map(|source| source.sends.iter()).map(Run::extent);
        ensure(
            self.sources.is_empty() || tile(sent, self.missing()),
            "the sources do not send what is missing",
        )?;
        let packed = |runs: &Runs| runs.blocks() == runs.end().0;
        let all_packed =
            self.sources.iter().all(|source| packed(&source.references) && packed(&source.dropped));
        ensure(all_packed, "a list of references has gaps")
    }
}

/// Whether `parts`, in any order, cover exactly the blocks of `whole`, each once.
fn tile(parts: impl Iterator<Item = Extent>, whole: impl IntoIterator<Item = Extent>) -> bool {
    let mut parts: Vec<_> = parts.collect();
    parts.sort_unstable();
    let identity = |extent: Extent| Run::new(extent, extent.start);
    parts.windows(2).all(|pair| pair[0].end() <= pair[1].start)
        && parts.into_iter().map(identity).collect::<Runs<_>>() == whole.into_iter().map(identity).collect()
}

/// What a plan is to do without.
#[derive(Clone, Debug, Default)]
pub struct Exclusions {
    /// Images at the destination that cannot be read.
    pub unusable: Vec<ImageId>,
    /// Sources that have failed.
    pub lost: Vec<LibraryId>,
}

/// How much of what a destination lacks of one image it would get with each of some others. In blocks.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Overlap {
    pub missing: u64,
    /// In the order in which the others were named.
    pub shared: Vec<u64>,
}
