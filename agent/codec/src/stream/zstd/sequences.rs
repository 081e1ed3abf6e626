//! A block's sequences section (RFC 8878, section 3.1.1.3.2), read and written.

use super::fse::Table;
use crate::stream::bits::{Backwards, Writer, ranges};

/// Some literals and then a match, with the numbers that the stream has for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Sequence {
    pub(super) literals: u32,
    pub(super) length: u32,
    /// 1 to 3 for one of the latest distances, or else 3 more than the distance.
    pub(super) offset: u32,
}

/// The states of the three tables at a block's last sequence. A packer may choose them.
pub(super) type LastStates = [u32; 3];

/// For each code of a length of literals and of a match, how many more bits it has. The lengths begin at 0 and at 3.
const LITERAL_BITS: [u8; 36] = [
    0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 3, 3, 4, 6, 7, 8, 9, 10, 11, 12, 13,
    14, 15, 16,
];
const MATCH_BITS: [u8; 53] = [
    0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1,
    1, 2, 2, 3, 3, 4, 4, 5, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16,
];
/// The same for literals, offsets and matches, in the order of their tables, each with the least number of its code.
const CODES: [&[(u32, u32)]; 3] = [&ranges(LITERAL_BITS, 0), &ranges(OFFSET_BITS, 1), &ranges(MATCH_BITS, 3)];
const OFFSET_BITS: [u8; 31] = [
    0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28,
    29, 30,
];

/// The tables that need no description, each with its own size and the largest that one of its kind may have.
const PREDEFINED: [(&[i16], u32, u32); 3] = [
    (
        &[
            4, 3, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 2, 1, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2, 2, 3, 2, 1, 1, 1, 1, 1,
            -1, -1, -1, -1,
        ],
        6,
        9,
    ),
    (&[1, 1, 1, 1, 1, 1, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1], 5, 8),
    (
        &[
            1, 4, 3, 2, 2, 2, 2, 2, 2, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1,
            1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, -1, -1, -1, -1, -1, -1, -1,
        ],
        6,
        9,
    ),
];
/// The orders in which a sequence's numbers, and then its next states, are read.
const NUMBERS: [usize; 3] = [1, 2, 0];
const STATES: [usize; 3] = [0, 2, 1];

/// They last from block to block.
#[derive(Default)]
pub(super) struct Tables([Table; 3]);

impl Tables {
    /// Takes a section's heading off the front, and gives the number of its sequences.
    pub(super) fn read_heading(&mut self, bytes: &mut &[u8]) -> Option<usize> {
        let mut next = || bytes.split_off_first().map(|&byte| usize::from(byte));
        let count = match next()? {
            first @ ..128 => first,
            255 => next()? + (next()? << 8) + 0x7f00,
            first => ((first - 128) << 8) + next()?,
        };
        if count == 0 {
            return Some(0);
        }
        let modes = next()?;
        for (kind, (counts, log, most_log)) in PREDEFINED.into_iter().enumerate() {
            self.0[kind] = match modes >> (6 - 2 * kind) & 3 {
                0 => Table::of(counts, log),
                1 => Table::of_one(*bytes.split_off_first()?),
                2 => Table::read(bytes, most_log)?,
                _ => continue,
            };
        }
        Some(count)
    }

    pub(super) fn read(&self, payload: &[u8], count: usize) -> Option<(Vec<Sequence>, LastStates)> {
        let (mut bits, mut sequences) = (Backwards::new(payload)?, Vec::with_capacity(count));
        let mut states = [bits.take(self.0[0].log)?, bits.take(self.0[1].log)?, bits.take(self.0[2].log)?];
        loop {
            let mut numbers = [0; 3];
            for kind in NUMBERS {
                let (least, width) = *CODES[kind].get(usize::from(self.0[kind].symbol(states[kind])?))?;
                numbers[kind] = least + bits.take(width)?;
            }
            sequences.push(Sequence { literals: numbers[0], offset: numbers[1], length: numbers[2] });
            if sequences.len() >= count {
                return Some((sequences, states));
            }
            for kind in STATES {
                states[kind] = self.0[kind].after(states[kind], &mut bits)?;
            }
        }
    }

    /// Appends the payload: all that [`Self::read`] takes, in the opposite order.
    pub(super) fn write(
        &self,
        sequences: &[Sequence],
        mut states: LastStates,
        output: &mut Vec<u8>,
    ) -> Option<()> {
        let mut bits = Writer::new(output);
        (0..3).try_for_each(|kind| self.0[kind].symbol(states[kind]).map(drop))?;
        for (later, sequence) in sequences.iter().rev().enumerate() {
            let numbers = [sequence.literals, sequence.offset, sequence.length];
            let code =
                |kind: usize| CODES[kind].partition_point(|code| code.0 <= numbers[kind]).checked_sub(1);
            let codes = [code(0)?, code(1)?, code(2)?];
            for kind in STATES.into_iter().rev().filter(|_| later > 0) {
                let (state, width) = self.0[kind].before(states[kind], codes[kind] as u8)?;
                bits.put(std::mem::replace(&mut states[kind], state), width);
            }
            for kind in NUMBERS.into_iter().rev() {
                let (least, width) = CODES[kind][codes[kind]];
                bits.put(numbers[kind] - least, width);
            }
        }
        (0..3).rev().for_each(|kind| bits.put(states[kind], self.0[kind].log));
        bits.end();
        Some(())
    }
}

/// The latest three distances, which sequences name by their places.
#[derive(Clone, Copy)]
pub(super) struct Latest([u32; 3]);

impl Default for Latest {
    fn default() -> Self {
        Self([1, 4, 8])
    }
}

impl Latest {
    /// What the offsets 1 to 3 mean after so many literals.
    pub(super) fn meanings(self, literals: u32) -> [u32; 3] {
        let [first, second, third] = self.0;
        if literals > 0 { self.0 } else { [second, third, first.wrapping_sub(1)] }
    }

    /// Gives a sequence's distance, and remembers it.
    pub(super) fn follow(&mut self, Sequence { literals, offset, .. }: Sequence) -> u32 {
        let named = self.meanings(literals).get((offset as usize).wrapping_sub(1)).copied();
        let (distance, [first, second, third]) = (named.unwrap_or(offset.wrapping_sub(3)), self.0);
        self.0 = match named.map(|_| offset + u32::from(literals == 0)) {
            Some(1) => self.0,
            Some(2) => [distance, first, third],
            _ => [distance, first, second],
        };
        distance
    }
}
