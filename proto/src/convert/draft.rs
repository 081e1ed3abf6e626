//! The spans of a draft.

use blockferry_model::{
    failure::{Malformed, ensure},
    manifest::{DraftSpan, MAX_SPAN_BLOCKS},
};

use crate::announcement::DraftSpans;

const MOST_SPANS: usize = 1024;

impl DraftSpans {
    /// The spans must be in the order of their branches' children.
    pub fn of(newest: Option<u32>, spans: &[DraftSpan]) -> Self {
        let (mut message, mut next) = (Self { newest, ..Self::default() }, 0);
        for span in spans {
            message.gaps.push(span.child - next);
            message.lengths.push(span.prefixes.len() as u32);
            next = span.child + 1;
        }
        let blocks = Vec::from_iter(spans.iter().flat_map(|span| &span.prefixes).copied());
        message.stretches.extend(blocks.first().filter(|first| first.is_none()).map(|_| 0));
        let stretches = blocks.chunk_by(|one, next| one.is_some() == next.is_some());
        message.stretches.extend(stretches.map(|stretch| stretch.len() as u32));
        message.prefixes = Vec::from_iter(blocks.into_iter().flatten()).into_flattened();
        message
    }

    pub fn spans(&self) -> Result<Vec<DraftSpan>, Malformed> {
        let Self { gaps, lengths, stretches, prefixes, .. } = self;
        ensure(lengths.len() <= MOST_SPANS, "a message has too many nodes")?;
        let fits = |&length: &u32| (1..=MAX_SPAN_BLOCKS).contains(&(length as usize));
        ensure(lengths.iter().all(fits), "a span is empty or too long")?;
        let sum = |counts: &[u32], step| counts.iter().step_by(step).copied().map(u64::from).sum::<u64>();
        let (prefixes, rest) = prefixes.as_chunks();
        let agree = gaps.len() == lengths.len()
            && sum(stretches, 1) == sum(lengths, 1)
            && sum(stretches, 2) == prefixes.len() as u64
            && rest.is_empty();
        ensure(agree, "the lists of a draft's spans do not agree")?;
        ensure(sum(gaps, 1) + gaps.len() as u64 <= u32::MAX.into(), "a span is no branch's child")?;

        let (mut prefixes, mut next) = (prefixes.iter().copied(), 0);
        let turns = stretches.iter().zip([true, false].into_iter().cycle());
        let mut blocks = turns
            .flat_map(|(&blocks, given)| std::iter::repeat_n(given, blocks as usize))
            .map(|given| if given { prefixes.next() } else { None });
        let span = |(&gap, &length): (&u32, &u32)| {
            next += gap + 1;
            DraftSpan { child: next - 1, prefixes: blocks.by_ref().take(length as usize).collect() }
        };
        Ok(gaps.iter().zip(lengths).map(span).collect())
    }
}
