//! The spans of a draft.

use blockferry_model::{
    failure::{Malformed, ensure},
    manifest::{DraftSpan, Hint, MAX_SPAN_BLOCKS},
};

use crate::announcement::DraftSpans;

const MOST_SPANS: usize = 1024;
/// The kinds of stretch.
const PREFIXES: u32 = 0;
const LONE: u32 = 1;
const BORROWED: u32 = 2;
const DISAGREE: Malformed = Malformed("the lists of a draft's spans do not agree");

impl DraftSpans {
    /// The spans must be in the order of their branches' children. The caller names the lender.
    pub fn of(newest: Option<u32>, spans: &[DraftSpan]) -> Self {
        let (mut message, mut next, mut end) = (Self { newest, ..Self::default() }, 0, 0);
        for span in spans {
            message.gaps.push(span.child - next);
            message.lengths.push(span.hints.len() as u32);
            next = span.child + 1;
        }
        let hints = Vec::from_iter(spans.iter().flat_map(|span| &span.hints).copied());
        for stretch in hints.chunk_by(carries_on) {
            let kind = match stretch[0] {
                Hint::Prefix(_) => PREFIXES,
                Hint::Lone => LONE,
                Hint::Borrowed(start) => {
                    message.shifts.push(i64::from(start) - end);
                    end = i64::from(start) + stretch.len() as i64;
                    BORROWED
                }
            };
            message.stretches.push(4 * stretch.len() as u32 + kind);
        }
        for hint in hints {
            if let Hint::Prefix(prefix) = hint {
                message.prefixes.extend(prefix);
            }
        }
        message
    }

    pub fn spans(&self) -> Result<Vec<DraftSpan>, Malformed> {
        let Self { gaps, lengths, stretches, .. } = self;
        ensure(lengths.len() <= MOST_SPANS, "a message has too many nodes")?;
        let fits = |&length: &u32| (1..=MAX_SPAN_BLOCKS).contains(&(length as usize));
        ensure(lengths.iter().all(fits), "a span is empty or too long")?;
        let sum = |counts: &[u32], unit| counts.iter().map(|&count| u64::from(count) / unit).sum::<u64>();
        ensure(gaps.len() == lengths.len() && sum(stretches, 4) == sum(lengths, 1), DISAGREE.0)?;
        ensure(sum(gaps, 1) + gaps.len() as u64 <= u32::MAX.into(), "a span is no branch's child")?;

        let (mut hints, mut next) = (self.hints().ok_or(DISAGREE)?.into_iter(), 0);
        let span = |(&gap, &length): (&u32, &u32)| {
            next += gap + 1;
            DraftSpan { child: next - 1, hints: hints.by_ref().take(length as usize).collect() }
        };
        Ok(gaps.iter().zip(lengths).map(span).collect())
    }

    fn hints(&self) -> Option<Vec<Hint>> {
        let (mut prefixes, mut shifts) = (self.prefixes.chunks(6), self.shifts.iter());
        let (mut hints, mut next) = (Vec::new(), 0_i64);
        for (blocks, kind) in self.stretches.iter().map(|stretch| (stretch / 4, stretch % 4)) {
            if kind == BORROWED {
                next = next.checked_add(*shifts.next()?)?;
            }
            for _ in 0..blocks {
                hints.push(match kind {
                    PREFIXES => Hint::Prefix(prefixes.next()?.try_into().ok()?),
                    LONE => Hint::Lone,
                    BORROWED => Hint::Borrowed(u32::try_from(next).ok().inspect(|_| next += 1)?),
                    _ => return None,
                });
            }
        }
        (prefixes.next().is_none() && shifts.next().is_none()).then_some(hints)
    }
}

fn carries_on(one: &Hint, next: &Hint) -> bool {
    match (one, next) {
        (Hint::Borrowed(one), Hint::Borrowed(next)) => one.checked_add(1) == Some(*next),
        _ => std::mem::discriminant(one) == std::mem::discriminant(next),
    }
}
