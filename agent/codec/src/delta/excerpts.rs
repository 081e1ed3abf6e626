//! A list of excerpts as columns of small numbers.
//!
//! An excerpt's origin is told by how far its alignment is from one of the latest: after an insertion, the next excerpt
//! is a few bytes off the last, or off the one before a detour.

use blockferry_model::{
    block::MAX_SIZE,
    delivery::Level,
    failure::{Malformed, Result, ensure},
};
use serde::{Deserialize, Serialize};

use super::{
    Column, Excerpt,
    column::{put, take},
};

const RECENT: usize = 16;
/// An alignment that is further from all the latest than this is remembered beside them.
const NEAR: u64 = 1 << 12;
/// No list has more excerpts than one for so many bytes.
pub(crate) const SHORTEST: usize = 8;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct List {
    /// For each excerpt, the bytes since the one before.
    gaps: Column,
    lengths: Column,
    /// Which of the latest alignments it is told by, or [`RECENT`] more than its base if none.
    choices: Column,
    /// How far it is from that, with the sign in the lowest bit.
    shifts: Column,
}

/// The latest alignments, newest first: a base, and where in it the start of the result would lie.
#[derive(Default)]
struct Recent(Vec<(u32, i64)>);

impl Recent {
    fn alignment(&self, choice: u64) -> Result<(u32, i64), Malformed> {
        let alignment = match choice.checked_sub(RECENT as u64) {
            Some(base) => u32::try_from(base).ok().map(|base| (base, 0)),
            None => self.0.get(choice as usize).copied(),
        };
        alignment.ok_or(Malformed("an excerpt has no origin"))
    }

    fn note(&mut self, choice: u64, shift: i64, alignment: (u32, i64)) {
        if choice < RECENT as u64 && shift.unsigned_abs() < NEAR {
            self.0.remove(choice as usize);
        }
        self.0.insert(0, alignment);
        self.0.truncate(RECENT);
    }
}

impl List {
    pub(super) fn write(excerpts: &[Excerpt], level: Level) -> Result<Self> {
        let [mut gaps, mut lengths, mut choices, mut shifts] = Default::default();
        let (mut recent, mut end) = (Recent::default(), 0);
        for excerpt in excerpts {
            let alignment = excerpt.from as i64 - excerpt.at as i64;
            let in_base = (0..).zip(&recent.0).filter(|(_, (base, _))| *base == excerpt.base);
            let (choice, shift) = in_base
                .map(|(choice, (_, earlier))| (choice, alignment - earlier))
                .min_by_key(|(_, shift)| shift.unsigned_abs().checked_ilog2().map(|bits| bits / 3))
                .unwrap_or((RECENT as u64 + u64::from(excerpt.base), alignment));
            put(&mut gaps, (excerpt.at - end) as u64);
            put(&mut lengths, excerpt.length as u64);
            put(&mut choices, choice);
            put(&mut shifts, (shift << 1 ^ shift >> 63) as u64);
            recent.note(choice, shift, (excerpt.base, alignment));
            end = excerpt.place().end;
        }
        let column = |bytes| Column::write(bytes, &[], level);
        Ok(Self {
            gaps: column(gaps)?,
            lengths: column(lengths)?,
            choices: column(choices)?,
            shifts: column(shifts)?,
        })
    }

    /// They are in order, apart, and within `length` bytes.
    pub(super) fn read(&self, length: usize) -> Result<Vec<Excerpt>, Malformed> {
        let read = |column: &Column| column.read(&[], 2 * length + 64);
        let columns = [read(&self.gaps)?, read(&self.lengths)?, read(&self.choices)?, read(&self.shifts)?];
        let [mut gaps, mut lengths, mut choices, mut shifts] = columns.each_ref().map(Vec::as_slice);
        let (mut excerpts, mut recent, mut end) = (Vec::new(), Recent::default(), 0_u64);
        while !gaps.is_empty() {
            let (at, choice, shift) =
                (end.saturating_add(take(&mut gaps)?), take(&mut choices)?, take(&mut shifts)?);
            end = at.saturating_add(take(&mut lengths)?);
            ensure(end <= length as u64 && end - at >= SHORTEST as u64, "an excerpt is out of place")?;
            let ((base, earlier), shift) =
                (recent.alignment(choice)?, (shift >> 1) as i64 ^ -(shift as i64 & 1));
            let alignment = earlier.saturating_add(shift);
            let from = at.checked_add_signed(alignment).filter(|&from| from < MAX_SIZE);
            let from = from.ok_or(Malformed("an excerpt lies outside its base"))?;
            excerpts.push(Excerpt { at: at as usize, length: (end - at) as usize, base, from });
            recent.note(choice, shift, (base, alignment));
        }
        Ok(excerpts)
    }

    pub(super) fn stored_bytes(&self) -> usize {
        [&self.gaps, &self.lengths, &self.choices, &self.shifts].map(Column::stored_bytes).iter().sum()
    }
}
