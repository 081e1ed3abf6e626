//! Describes bytes as excerpts of others. An excerpt need only be nearly equal: a program whose addresses have moved
//! is a few long ones, and a sparse list of corrections.

mod column;
mod corrections;
mod excerpts;
mod matcher;
mod model;
mod script;
mod seeds;
#[cfg(test)]
mod tests;

use std::ops::Range;

use blockferry_model::{
    delivery::Level,
    failure::{Result, ensure},
};
pub(crate) use column::{Column, put, take};
pub(crate) use excerpts::SHORTEST;
pub(crate) use matcher::Matcher;
pub(crate) use script::Delta;
pub use seeds::Search;

/// How much time to spend on making bytes few.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Strength {
    pub search: Search,
    pub level: Level,
}

impl From<Level> for Strength {
    fn from(level: Level) -> Self {
        let search = match level.0 {
            ..=5 => Search::Quick,
            6..=15 => Search::Careful,
            _ => Search::Thorough,
        };
        Self { search, level }
    }
}

/// Bytes that are taken from elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Excerpt {
    /// Where they go.
    pub(crate) at: usize,
    pub(crate) length: usize,
    /// Which base they are from, in a numbering that is the caller's, and from where in it.
    pub(crate) base: u32,
    pub(crate) from: u64,
}

impl Excerpt {
    pub(crate) fn place(&self) -> Range<usize> {
        self.at..self.at + self.length
    }

    pub(crate) fn origin(&self) -> Range<u64> {
        self.from..self.from + self.length as u64
    }
}

/// The stretches of `whole` that lie between some of its stretches, which are in order. None is empty.
pub(crate) fn between(
    taken: impl IntoIterator<Item = Range<usize>>,
    whole: Range<usize>,
) -> impl Iterator<Item = Range<usize>> {
    let ends = taken.into_iter().chain(std::iter::once(whole.end..whole.end));
    ends.scan(whole.start, |end, next| Some(std::mem::replace(end, next.end)..next.start))
        .filter(|gap| !gap.is_empty())
}

/// Describes `new` by one base that is at hand.
pub(crate) fn difference(old: &[u8], new: &[u8]) -> Result<Delta> {
    let excerpts = Matcher::new(old, Search::Quick).excerpts(new, 0..new.len());
    Delta::write(new, copied(old, &excerpts, new.len())?, &excerpts, Level(9).into())
}

/// The reverse of [`difference`], for a result of `length` bytes.
pub(crate) fn apply(old: &[u8], delta: &Delta, length: usize) -> Result<Vec<u8>> {
    let excerpts = delta.excerpts(length)?;
    let mut new = copied(old, &excerpts, length)?;
    delta.finish(&excerpts, &mut new).map(|()| new)
}

fn copied(old: &[u8], excerpts: &[Excerpt], length: usize) -> Result<Vec<u8>> {
    let mut copied = vec![0; length];
    for excerpt in excerpts {
        ensure(excerpt.origin().end <= old.len() as u64, "an excerpt lies past the end of its base")?;
        copied[excerpt.place()].copy_from_slice(&old[excerpt.from as usize..][..excerpt.length]);
    }
    Ok(copied)
}

/// How many bytes the two have in common at their starts.
#[inline]
pub(crate) fn common_prefix(one: &[u8], other: &[u8]) -> usize {
    let words = one.as_chunks::<16>().0.iter().zip(other.as_chunks::<16>().0);
    let mut length = 0;
    for (one, other) in words {
        let unequal = u128::from_le_bytes(*one) ^ u128::from_le_bytes(*other);
        if unequal != 0 {
            return length + unequal.trailing_zeros() as usize / 8;
        }
        length += 16;
    }
    length + one[length..].iter().zip(&other[length..]).take_while(|(one, other)| one == other).count()
}
