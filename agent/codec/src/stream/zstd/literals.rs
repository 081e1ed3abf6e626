//! A block's literals section (RFC 8878, section 3.1.1.3.1). The literals themselves are known from what the stream
//! unpacks to, so they are only ever written.

use super::fse::Table;
use crate::stream::bits::{Backwards, Writer, bits_at};

const LONGEST_CODE: u32 = 11;

#[derive(Clone, Copy)]
enum Coding {
    Stored,
    Repeated,
    Huffman { streams: usize },
}

/// What a section says before its literals.
#[derive(Clone, Copy)]
pub(super) struct Heading {
    coding: Coding,
    pub(super) literals: usize,
    /// The bytes that follow.
    pub(super) payload: usize,
}

/// The Huffman code, which lasts from block to block: each byte's bits, and their number.
#[derive(Default)]
pub(super) struct Code(Vec<(u32, u32)>);

impl Code {
    /// Takes a section's heading off the front, with its new code if it has one.
    pub(super) fn read_heading(&mut self, bytes: &mut &[u8]) -> Option<Heading> {
        let (kind, form) = (bytes.first()? & 3, usize::from(bytes.first()? >> 2 & 3));
        if kind < 2 {
            let (length, at, width) = [(1, 3, 5), (2, 4, 12), (1, 3, 5), (3, 4, 20)][form];
            let literals = bits_at(bytes.split_off(..length)?, at, width) as usize;
            let (coding, payload) =
                if kind == 0 { (Coding::Stored, literals) } else { (Coding::Repeated, 1) };
            return Some(Heading { coding, literals, payload });
        }
        let (length, width, streams) = [(3, 10, 1), (3, 10, 4), (4, 14, 4), (5, 18, 4)][form];
        let sizes = bytes.split_off(..length)?;
        let [literals, with_code] = [4, 4 + width].map(|at| bits_at(sizes, at, width as u32) as usize);
        let before = bytes.len();
        if kind == 2 {
            *self = Self::of(read_weights(bytes)?)?;
        }
        let payload = with_code.checked_sub(before - bytes.len())?;
        Some(Heading { coding: Coding::Huffman { streams }, literals, payload })
    }

    /// The last byte's weight is left out, since it fills the sum up to a power of two.
    fn of(mut weights: Vec<u8>) -> Option<Self> {
        let share = |weight: u8| (u32::from(weight) <= LONGEST_CODE).then(|| (1_u32 << weight) / 2);
        let sum = weights.iter().map(|&weight| share(weight)).sum::<Option<u32>>()?;
        let longest = sum.checked_ilog2()? + 1;
        weights.push(((1 << longest) - sum).ilog2() as u8 + 1);
        let (mut code, mut next) = (vec![(0, 0); weights.len()], 0);
        for weight in 1..=longest.min(LONGEST_CODE) {
            for (byte, _) in weights.iter().enumerate().filter(|&(_, &each)| u32::from(each) == weight) {
                code[byte] = (next >> (weight - 1), longest + 1 - weight);
                next += 1 << (weight - 1);
            }
        }
        Some(Self(code))
    }

    /// Appends the payload.
    pub(super) fn write(&self, heading: Heading, literals: &[u8], output: &mut Vec<u8>) -> Option<()> {
        match heading.coding {
            Coding::Stored => output.extend_from_slice(literals),
            Coding::Repeated => output.push(*literals.first()?),
            Coding::Huffman { streams } => {
                // The lengths of all streams but the last come first.
                let (lengths, mut rest) = (output.len(), literals);
                output.resize(lengths + 2 * (streams - 1), 0);
                for stream in 0..streams {
                    let start = output.len();
                    let mut bits = Writer::new(output);
                    for &byte in
                        rest.split_off(..literals.len().div_ceil(streams).min(rest.len()))?.iter().rev()
                    {
                        let (value, width) = *self.0.get(usize::from(byte))?;
                        bits.put(value, width);
                    }
                    bits.end();
                    if stream + 1 < streams {
                        let length = (output.len() - start) as u16;
                        output[lengths + 2 * stream..][..2].copy_from_slice(&length.to_le_bytes());
                    }
                }
            }
        }
        Some(())
    }
}

fn read_weights(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let first = usize::from(*bytes.split_off_first()?);
    if let Some(count) = first.checked_sub(127).filter(|&count| count > 0) {
        let pairs = bytes.split_off(..count.div_ceil(2))?;
        return Some(pairs.iter().flat_map(|pair| [pair >> 4, pair & 15]).take(count).collect());
    }
    let mut coded = bytes.split_off(..first)?;
    let table = Table::read(&mut coded, 6)?;
    let (mut bits, mut weights) = (Backwards::new(coded)?, Vec::new());
    // Two states take turns, until one runs out of bits. The other then has the last weight.
    let (mut one, mut other) = (bits.take(table.log)?, bits.take(table.log)?);
    while weights.len() < 255 {
        weights.push(table.symbol(one)?);
        let Some(next) = table.after(one, &mut bits) else {
            weights.push(table.symbol(other)?);
            return Some(weights);
        };
        (one, other) = (other, next);
    }
    None
}
