//! A delta's three parts: the excerpts, their corrections, and the literals between them.

use std::ops::Range;

use blockferry_model::failure::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::{Column, Excerpt, Search, Strength, between, corrections::Runs, excerpts::List, model};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Delta {
    excerpts: List,
    corrections: Corrections,
    /// The literals are compressed against the excerpts' bytes that lie within this distance of one.
    reach: u32,
    literals: Column,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
enum Corrections {
    #[default]
    None,
    Runs(Runs),
    Modelled(#[serde(with = "serde_bytes")] Vec<u8>),
}

impl Corrections {
    fn write(new: &[u8], mut copied: Vec<u8>, excerpts: &[Excerpt], strength: Strength) -> Result<Self> {
        Ok(match strength.search {
            _ if excerpts.iter().all(|excerpt| copied[excerpt.place()] == new[excerpt.place()]) => Self::None,
            Search::Thorough => Self::Modelled(model::write(new, &mut copied, excerpts)),
            Search::Quick | Search::Careful => {
                Self::Runs(Runs::write(new, &copied, excerpts, strength.level)?)
            }
        })
    }

    fn stored_bytes(&self) -> usize {
        match self {
            Self::None => 0,
            Self::Runs(runs) => runs.stored_bytes(),
            Self::Modelled(coded) => coded.len(),
        }
    }
}

impl Delta {
    /// `copied` has the excerpts in their places, as they are in their bases, and zeros between.
    pub(crate) fn write(
        new: &[u8],
        copied: Vec<u8>,
        excerpts: &[Excerpt],
        strength: Strength,
    ) -> Result<Self> {
        let Strength { search, level } = strength;
        let reach = match search {
            Search::Quick => 256,
            Search::Careful => 1024,
            Search::Thorough => 2048,
        };
        let literals = joined(new, literals(excerpts, new.len()));
        Ok(Self {
            excerpts: List::write(excerpts, level)?,
            corrections: Corrections::write(new, copied, excerpts, strength)?,
            reach,
            literals: Column::write(literals, &context(new, excerpts, reach), level)?,
        })
    }

    pub(crate) fn verbatim(new: &[u8]) -> Self {
        Self { literals: Column::plain(new.into()), ..Self::default() }
    }

    /// The excerpts of a result of `length` bytes.
    pub(crate) fn excerpts(&self, length: usize) -> Result<Vec<Excerpt>> {
        Ok(self.excerpts.read(length)?)
    }

    /// Makes the result of bytes that have the excerpts in their places.
    pub(crate) fn finish(&self, excerpts: &[Excerpt], copied: &mut [u8]) -> Result<()> {
        match &self.corrections {
            Corrections::None => {}
            Corrections::Runs(runs) => runs.apply(excerpts, copied)?,
            Corrections::Modelled(coded) => model::apply(coded, copied, excerpts),
        }
        let length = literals(excerpts, copied.len()).map(|gap| gap.len()).sum();
        let bytes = self.literals.read(&context(copied, excerpts, self.reach), length)?;
        ensure(bytes.len() == length, "there are too few literals")?;
        let mut rest = &bytes[..];
        for gap in literals(excerpts, copied.len()) {
            let literals;
            (literals, rest) = rest.split_at(gap.len());
            copied[gap].copy_from_slice(literals);
        }
        Ok(())
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.excerpts.stored_bytes() + self.corrections.stored_bytes() + self.literals.stored_bytes()
    }
}

fn literals(excerpts: &[Excerpt], length: usize) -> impl Iterator<Item = Range<usize>> {
    between(excerpts.iter().map(Excerpt::place), 0..length)
}

/// New bytes tend to be of a kind with their neighbours. Those are known first, since excerpts need no literals.
fn context(new: &[u8], excerpts: &[Excerpt], reach: u32) -> Vec<u8> {
    let taken = between(literals(excerpts, new.len()), 0..new.len());
    let near = taken.flat_map(|taken| {
        let reach_at = |edge: usize| if edge == 0 || edge == new.len() { 0 } else { reach as usize };
        let head_end = taken.end.min(taken.start + reach_at(taken.start));
        [taken.start..head_end, taken.end.saturating_sub(reach_at(taken.end)).max(head_end)..taken.end]
    });
    joined(new, near)
}

fn joined(bytes: &[u8], parts: impl Iterator<Item = Range<usize>>) -> Vec<u8> {
    Vec::from_iter(parts.map(|part| &bytes[part])).concat()
}
