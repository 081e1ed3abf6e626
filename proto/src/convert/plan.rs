//! A plan, which travels as a heading and then its lists, in messages of bounded size.

use blockferry_model::{
    block::{Checksum, Extent, Position},
    failure::{Malformed, Result, ensure, fixed, required},
    manifest::{MAX_SPANS, Mark, NodeName, Seal, Span},
    plan::{Plan, Source},
    runs::{MAX_LISTED_RUNS, Runs},
};

use crate::{self as proto, plan_part::Part};

const SPANS_PER_MESSAGE: usize = 16_384;
const MAX_SOURCES: usize = 1024;

impl proto::PlanPart {
    /// The messages that carry a plan. Its spans must all have the same kind of mark.
    pub fn all_of(plan: &Plan) -> impl Iterator<Item = Self> {
        let heading = Part::Heading(proto::plan_part::Heading {
            image: plan.image.to_string(),
            size: plan.size,
            checksum: plan.checksum.0.into(),
            description: Some(plan.description.clone().into()),
            site: plan.site.to_string(),
            attempt: plan.attempt,
        });
        std::iter::once(heading)
            .chain(span_parts(&plan.spans))
            .chain(proto::Runs::all_of(&plan.reused).map(Part::Reused))
            .chain(proto::Runs::all_of(&plan.arriving).map(Part::Arriving))
            .chain(plan.sources.iter().flat_map(source_parts))
            .map(|part| Self { part: Some(part) })
    }

    /// Begins a plan from its first message. It is fit for use once it has them all, and [`Plan::check`] passes.
    pub fn begin(self) -> Result<Plan> {
        let Some(Part::Heading(heading)) = self.part else {
            return Err(Malformed("a plan does not begin with its heading").into());
        };
        Ok(Plan {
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

    /// Checks a later message, and adds it to its plan.
    pub fn append_to(self, plan: &mut Plan) -> Result<()> {
        self.append_within(plan, MAX_LISTED_RUNS)
    }

    fn append_within(self, plan: &mut Plan, most: usize) -> Result<()> {
        match required(self.part)? {
            Part::Heading(_) => Err(Malformed("a plan has two headings"))?,
            Part::Spans(spans) => append_spans(&spans, plan)?,
            Part::Reused(runs) => runs.append_to(&mut plan.reused)?,
            Part::Arriving(runs) => runs.append_to(&mut plan.arriving)?,
            Part::Source(source) => {
                ensure(plan.sources.len() < MAX_SOURCES, "a plan has too many sources")?;
                plan.sources.push(Source {
                    library: source.library.parse()?,
                    site: source.site.parse()?,
                    address: source.address.map(TryInto::try_into).transpose()?,
                    holds_image: source.holds_image,
                    sends: Runs::default(),
                    references: Runs::default(),
                    dropped: Runs::default(),
                });
            }
            Part::Sends(runs) => runs.append_to(&mut required(plan.sources.last_mut())?.sends)?,
            Part::References(runs) => runs.append_to(&mut required(plan.sources.last_mut())?.references)?,
            Part::Dropped(runs) => runs.append_to(&mut required(plan.sources.last_mut())?.dropped)?,
        }
        Ok(ensure(plan.runs() <= most, "a plan has too many runs")?)
    }
}

fn span_parts(spans: &[Span]) -> impl Iterator<Item = Part> {
    let mut end = Position(0);
    spans.chunks(SPANS_PER_MESSAGE).map(move |spans| {
        let mut message = proto::plan_part::Spans::default();
        for span in spans {
            message.gaps.push(span.extent.start - end);
            message.lengths.push(span.extent.blocks as u32);
            match span.mark {
                Mark::Seal(seal) => message.seals.extend(seal.0),
                Mark::Name(name) => message.names.extend(name.0),
            }
            end = span.extent.end();
        }
        Part::Spans(message)
    })
}

fn append_spans(message: &proto::plan_part::Spans, plan: &mut Plan) -> Result<(), Malformed> {
    let (count, named) = (message.gaps.len(), !message.names.is_empty());
    let hashes = if named { &message.names } else { &message.seals };
    ensure(message.lengths.len() == count && hashes.len() == count * 32, "spans are cut short")?;
    ensure((plan.spans.len() + count) as u64 <= MAX_SPANS, "there are too many spans")?;
    for ((&gap, &blocks), &hash) in message.gaps.iter().zip(&message.lengths).zip(hashes.as_chunks().0) {
        let end = plan.spans.last().map_or(0, |last| last.extent.end().0);
        let extent = Extent::checked(end.saturating_add(gap), blocks.into())?;
        let mark = if named { Mark::Name(NodeName(hash)) } else { Mark::Seal(Seal(hash)) };
        plan.spans.push(Span { extent, mark });
    }
    Ok(())
}

fn source_parts(source: &Source) -> impl Iterator<Item = Part> {
    let heading = proto::plan_part::Source {
        library: source.library.to_string(),
        site: source.site.to_string(),
        address: source.address.as_ref().map(Into::into),
        holds_image: source.holds_image,
    };
    std::iter::once(Part::Source(heading))
        .chain(proto::Runs::all_of(&source.sends).map(Part::Sends))
        .chain(proto::Runs::all_of(&source.references).map(Part::References))
        .chain(proto::Runs::all_of(&source.dropped).map(Part::Dropped))
}

#[cfg(test)]
mod tests {
    use blockferry_model::{
        failure::Kind,
        ids::{ImageId, LibraryId},
        image::Description,
        runs::{Place, Run},
    };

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
            let mut parts = Vec::from_iter(proto::PlanPart::all_of(&plan())).into_iter();
            let mut received = parts.next().unwrap().begin()?;
            parts.try_for_each(|part| part.append_within(&mut received, most)).map(|()| received)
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
