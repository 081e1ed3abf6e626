//! One zstd frame. No two versions of the packer give the same bytes, but they choose nearly the same matches.
//!
//! So the content is packed here at the level that comes nearest, and only the sequences that then differ are sent,
//! with the frame's own tables. Those decide all its other bytes.

mod forecast;
mod frame;
mod fse;
mod literals;
mod sequences;

use std::io::{self, BufRead, Read, Write};

use forecast::Forecast;
use frame::{Header, Reader};
use sequences::Sequence;
use serde::{Deserialize, Serialize};
use zstd::{
    stream::{read::Decoder, write::Encoder},
    zstd_safe::CParameter,
};

use super::misses::{Misses, Tally};
use crate::Pulse;

const MAX_WINDOW_LOG: u32 = 27;
/// Those above take too much memory. This one foretells most of what they do.
const MAX_LEVEL: u8 = 19;
/// Likeliest first. A small frame is worth trying only the first few on.
const LEVELS: [u8; 19] = [3, 19, 9, 1, 15, 2, 4, 5, 6, 7, 8, 10, 11, 12, 13, 14, 16, 17, 18];
const LEVELS_FOR_SMALL: usize = 5;
const PROBE_BYTES: usize = 512 << 10;
/// Not knowing the size, a strong level clears tables of up to 80 MB. For less than this, far smaller ones do the same.
const TINY_BYTES: usize = 256 << 10;
/// A way of packing that misses less than one sequence in so many ends the search.
const GOOD_ENOUGH: usize = 25;

pub(super) fn unpack(input: impl BufRead) -> io::Result<impl Read> {
    let mut decoder = Decoder::with_buffer(input)?.single_frame();
    decoder.window_log_max(MAX_WINDOW_LOG).map(|()| decoder)
}

pub(super) fn packing_memory(unpacked: usize) -> usize {
    if unpacked < TINY_BYTES { 8 << 20 } else { (4 * unpacked).clamp(90 << 20, 200 << 20) }
}

/// How the forecast is made.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Packer {
    level: u8,
    /// It cuts the content into jobs, as the `zstd` program does even with one thread.
    in_jobs: bool,
}

impl Packer {
    /// Packs the first `length` bytes as it would if all followed.
    fn pack(self, header: Header, plain: &[u8], length: usize, pulse: &Pulse) -> Option<Vec<u8>> {
        let mut encoder = Encoder::new(Vec::new(), self.level.min(MAX_LEVEL).into()).ok()?;
        encoder.set_parameter(CParameter::NbWorkers(self.in_jobs.into())).ok()?;
        encoder.set_pledged_src_size(header.has_size.then_some(plain.len() as u64)).ok()?;
        encoder.window_log(header.window_log.map_or(0, |log| log.min(MAX_WINDOW_LOG))).ok()?;
        if plain.len() < TINY_BYTES && self.level > 5 && !header.has_size {
            encoder.set_parameter(CParameter::HashLog(19)).ok()?;
            encoder.set_parameter(CParameter::ChainLog(19)).ok()?;
        }
        for part in plain[..length].chunks(1 << 20) {
            encoder.write_all(part).ok().and(pulse.beat())?;
        }
        if length == plain.len() {
            return encoder.finish().ok();
        }
        encoder.flush().ok().map(|()| std::mem::take(encoder.get_mut()))
    }

    /// Holds the frame's blocks that begin in the first `length` bytes against this packer's.
    fn compare(self, packed: &[u8], plain: &[u8], length: usize, pulse: &Pulse) -> Option<Comparison> {
        let ours = self.pack(Header::read(&mut { packed })?, plain, length, pulse)?;
        let (mut forecast, mut reader, mut tally) =
            (Forecast::from(&ours)?, Reader::new(packed)?, Tally::default());
        for block in reader.by_ref().take_while(|block| block.start < length || length == plain.len()) {
            forecast.position = block.start;
            for sequence in block.sequences {
                match forecast.expected() == Some(sequence) {
                    true => tally.hit(),
                    false => tally.miss(&[sequence.literals, sequence.length, sequence.offset]),
                }
                forecast.follow(sequence);
            }
        }
        Some(Comparison { packer: self, skeleton: reader.skeleton(), tally })
    }
}

struct Comparison {
    packer: Packer,
    skeleton: Option<Vec<u8>>,
    tally: Tally,
}

/// The one with the fewest misses, or the first that has hardly any.
fn best(comparisons: impl Iterator<Item = Comparison>) -> Option<Comparison> {
    let mut best: Option<Comparison> = None;
    for next in comparisons {
        if next.tally.misses * GOOD_ENOUGH <= next.tally.hits {
            return Some(next);
        }
        best = best.filter(|best| best.tally.misses <= next.tally.misses).or(Some(next));
    }
    best
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Method {
    packer: Packer,
    /// Each is a sequence's three numbers.
    misses: Misses,
}

impl Method {
    pub(super) fn find(packed: &[u8], plain: &[u8], pulse: &Pulse) -> Option<Self> {
        let compare =
            |packer: Packer, length: usize| packer.compare(packed, plain, length.min(plain.len()), pulse);
        let is_small = plain.len() <= 8 * PROBE_BYTES;
        let levels = LEVELS.into_iter().take(if is_small { LEVELS_FOR_SMALL } else { LEVELS.len() });
        let mut found =
            best(levels.filter_map(|level| compare(Packer { level, in_jobs: false }, PROBE_BYTES)))?;
        if plain.len() > PROBE_BYTES {
            // A window of over 8 MiB makes jobs too large to hold.
            let has_jobs = Header::read(&mut { packed })?.window_log.is_none_or(|log| log <= 23);
            let ways = [true, false].into_iter().filter(|&in_jobs| has_jobs || !in_jobs);
            let packer = found.packer;
            found = best(ways.filter_map(|in_jobs| compare(Packer { in_jobs, ..packer }, plain.len())))?;
        }
        // A frame that unpacks may still have bits to spare, which its skeleton and sequences would not give.
        let (skeleton, mut blocks) =
            (found.skeleton?, Reader::new(packed)?.filter(|block| !block.sequences.is_empty()));
        let sequences = |_, count| if count == 0 { Some(Vec::new()) } else { Some(blocks.next()?.sequences) };
        frame::write(&skeleton, plain, sequences).filter(|again| again == packed)?;
        Some(Self { packer: found.packer, misses: found.tally.finish(skeleton, packed.len())? })
    }

    pub(super) fn pack(&self, plain: &[u8], length: usize) -> Option<Vec<u8>> {
        let (skeleton, mut misses) = self.misses.read(length)?;
        let ours =
            self.packer.pack(Header::read(&mut &skeleton[..])?, plain, plain.len(), &Pulse::default())?;
        let mut forecast = Forecast::from(&ours)?;
        frame::write(&skeleton, plain, |start, count| {
            forecast.position = start;
            let next = |_| {
                let sequence = match misses.is_next() {
                    true => Sequence {
                        literals: misses.number(0)?,
                        length: misses.number(1)?,
                        offset: misses.number(2)?,
                    },
                    false => forecast.expected()?,
                };
                forecast.follow(sequence);
                Some(sequence)
            };
            (0..count).map(next).collect()
        })
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.misses.stored_bytes()
    }
}
