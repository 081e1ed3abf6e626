//! The plan for one image at one site: a plain value that the tracker makes and the destination runs.

use blockferry_proto::{self as proto, plan_part::Part};

use crate::{
    block::{Checksum, Extent, MAX_SIZE, Position, blocks_in},
    failure::{Kind, Malformed, Result, ensure, fixed, required},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::{MAX_SPAN_BLOCKS, MAX_SPANS, Seal, Span},
    names::SiteName,
    net::Address,
    runs::{MAX_LISTED_RUNS, Place, Run, Runs},
};

const SPANS_PER_MESSAGE: usize = 16_384;
const MAX_SOURCES: usize = 1024;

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

    fn runs(&self) -> usize {
        let of_source = |source: &Source| source.sends.len() + source.references.len() + source.dropped.len();
        self.reused.len() + self.arriving.len() + self.sources.iter().map(of_source).sum::<usize>()
    }

    /// The bytes of memory that its lists take.
    pub fn weight(&self) -> usize {
        self.runs() * size_of::<Run<Place>>() + self.spans.len() * size_of::<Span>()
    }

    /// Makes it one that a destination takes, if need be without its references, which only save bytes.
    pub fn within_limits(self) -> Result<Self> {
        self.within(MAX_LISTED_RUNS)
    }

    fn within(mut self, most: usize) -> Result<Self> {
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

    /// Encodes the plan, in messages of bounded size.
    pub fn to_parts(&self) -> impl Iterator<Item = proto::PlanPart> {
        let heading = Part::Heading(proto::plan_part::Heading {
            image: self.image.to_string(),
            size: self.size,
            checksum: self.checksum.0.into(),
            description: Some(self.description.clone().into()),
            site: self.site.to_string(),
            attempt: self.attempt,
        });
        let mut end = Position(0);
        let spans = self.spans.chunks(SPANS_PER_MESSAGE).map(move |spans| {
            let mut message = proto::plan_part::Spans::default();
            for span in spans {
                message.gaps.push(span.extent.start - end);
                message.lengths.push(span.extent.blocks as u32);
                message.seals.extend(span.seal.0);
                end = span.extent.end();
            }
            Part::Spans(message)
        });
        std::iter::once(heading)
            .chain(spans)
            .chain(self.reused.to_messages().map(Part::Reused))
            .chain(self.arriving.to_messages().map(Part::Arriving))
            .chain(self.sources.iter().flat_map(Source::to_parts))
            .map(|part| proto::PlanPart { part: Some(part) })
    }

    /// Begins a plan from its first message. It is fit for use once [`Self::check`] passes.
    pub fn from_heading(message: proto::PlanPart) -> Result<Self> {
        let Some(Part::Heading(heading)) = message.part else {
            return Err(Malformed("a plan does not begin with its heading").into());
        };
        ensure(heading.size <= MAX_SIZE, "the image is larger than 256 TiB")?;
        Ok(Self {
            image: heading.image.parse()?,
            size: heading.size,
            checksum: Checksum(fixed(&heading.checksum)?),
            description: required(heading.description)?.try_into()?,
            site: heading.site.parse()?,
            attempt: heading.attempt,
            spans: Vec::new(),
            reused: Runs::default(),
            arriving: Runs::default(),
            sources: Vec::new(),
        })
    }

    pub fn extend_from(&mut self, message: proto::PlanPart) -> Result<()> {
        self.extend_within(message, MAX_LISTED_RUNS)
    }

    fn extend_within(&mut self, message: proto::PlanPart, most: usize) -> Result<()> {
        match required(message.part)? {
            Part::Heading(_) => Err(Malformed("a plan has two headings"))?,
            Part::Spans(spans) => self.extend_spans(&spans)?,
            Part::Reused(runs) => self.reused.extend_from(&runs)?,
            Part::Arriving(runs) => self.arriving.extend_from(&runs)?,
            Part::Source(source) => {
                ensure(self.sources.len() < MAX_SOURCES, "a plan has too many sources")?;
                self.sources.push(Source {
                    library: source.library.parse()?,
                    site: source.site.parse()?,
                    address: source.address.map(TryInto::try_into).transpose()?,
                    holds_image: source.holds_image,
                    sends: Runs::default(),
                    references: Runs::default(),
                    dropped: Runs::default(),
                });
            }
            Part::Sends(runs) => required(self.sources.last_mut())?.sends.extend_from(&runs)?,
            Part::References(runs) => required(self.sources.last_mut())?.references.extend_from(&runs)?,
            Part::Dropped(runs) => required(self.sources.last_mut())?.dropped.extend_from(&runs)?,
        }
        Ok(ensure(self.runs() <= most, "a plan has too many runs")?)
    }

    fn extend_spans(&mut self, message: &proto::plan_part::Spans) -> Result<(), Malformed> {
        let count = message.gaps.len();
        ensure(message.lengths.len() == count && message.seals.len() == count * 32, "spans are cut short")?;
        ensure((self.spans.len() + count) as u64 <= MAX_SPANS, "there are too many spans")?;
        for ((&gap, &blocks), &seal) in
            message.gaps.iter().zip(&message.lengths).zip(message.seals.as_chunks().0)
        {
            let end = self.spans.last().map_or(0, |last| last.extent.end().0);
            let extent = Extent::checked(end.saturating_add(gap), blocks.into())?;
            ensure(blocks as usize <= MAX_SPAN_BLOCKS, "a span is too long")?;
            ensure(extent.end().0 <= blocks_in(self.size), "a span lies past the end of the image")?;
            self.spans.push(Span { extent, seal: Seal(seal) });
        }
        Ok(())
    }

    /// Checks that every block of every span has exactly one origin, and that nothing else is written.
    pub fn check(&self) -> Result<(), Malformed> {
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

impl Source {
    fn to_parts(&self) -> impl Iterator<Item = Part> {
        let source = proto::plan_part::Source {
            library: self.library.to_string(),
            site: self.site.to_string(),
            address: self.address.as_ref().map(Into::into),
            holds_image: self.holds_image,
        };
        std::iter::once(Part::Source(source))
            .chain(self.sends.to_messages().map(Part::Sends))
            .chain(self.references.to_messages().map(Part::References))
            .chain(self.dropped.to_messages().map(Part::Dropped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each of its two sources has three runs in each of its lists.
    fn plan() -> Plan {
        let image = ImageId(uuid::Uuid::nil());
        let run = |at| Run::new(Position(at).extent(1), Place { file: image, position: Position(2 * at) });
        let runs: Runs = (0..3).map(run).collect();
        let source = Source {
            library: LibraryId(uuid::Uuid::nil()),
            site: "dev".parse().unwrap(),
            address: None,
            holds_image: true,
            sends: runs.clone(),
            references: runs.clone(),
            dropped: runs,
        };
        Plan {
            image,
            size: 0,
            checksum: Checksum::default(),
            description: Description::default(),
            site: "paris".parse().unwrap(),
            attempt: 0,
            spans: Vec::new(),
            reused: Runs::default(),
            arriving: Runs::default(),
            sources: vec![source; 2],
        }
    }

    #[test]
    fn all_lists_of_a_plan_share_one_bound() {
        let receive = |most| {
            let mut parts = Vec::from_iter(plan().to_parts()).into_iter();
            let mut received = Plan::from_heading(parts.next().unwrap())?;
            parts.try_for_each(|part| received.extend_within(part, most)).map(|()| received)
        };
        assert_eq!(receive(18), Ok(plan()));
        assert_eq!(receive(17), Err(Malformed("a plan has too many runs").into()));
    }

    #[test]
    fn a_plan_that_is_too_long_gives_up_its_references_before_it_is_refused() {
        assert_eq!([18, 17, 6].map(|most| plan().within(most).unwrap().runs()), [18, 6, 6]);
        assert_eq!(plan().within(5).unwrap_err().kind, Kind::Usage);
    }
}
