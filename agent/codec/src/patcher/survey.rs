//! Finds the streams in some blocks of an image, and unpacks them.
//!
//! A guest wrote all this. Whatever is cut short, too large or too many is not found, and so goes as it is.

use std::{
    io,
    iter::once,
    ops::Range,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
};

use blockferry_model::block::{Blocks, Extent, Position, bytes_in};
use memchr::memmem;
use rangemap::{RangeMap, RangeSet};
use rayon::prelude::*;

use super::spool::{Spool, Spooled};
use crate::{
    Pulse, Sequence,
    stream::{Container, Format, HEADER_COST, Input, MAX_PACKED, MAX_UNPACKED, Stream},
};

/// A smaller one gains less than its description takes.
const LEAST_PACKED: u64 = 256;
/// One that unpacks to more than so many times its size, and a little, is slow to patch and cheap to send.
const MOST_RATIO: u64 = 64;
const RATIO_COUNTS_FROM: u64 = 4 << 20;
const SCAN_BLOCKS: u64 = 128;
/// Of one scan's headers, so many are tried: one for each smallest stream.
const MOST_HEADERS: usize = (bytes_in(SCAN_BLOCKS) / LEAST_PACKED) as usize;
/// A stream may begin so many times further before a run of blocks than that is long.
const LOOK_BACK: u64 = 16;

#[derive(Clone)]
pub(super) struct Found {
    pub(super) stream: Stream,
    pub(super) plain: Sequence,
    pub(super) unpacked: usize,
    /// Equal for streams that are all but surely the same.
    pub(super) identity: (u64, u64),
}

impl Found {
    pub(super) fn blocks(&self) -> RangeSet<Position> {
        self.stream.ranges.iter().map(|range| Extent::touching(range.clone()).range()).collect()
    }

    pub(super) fn seconds(&self) -> f64 {
        self.unpacked as f64 / self.stream.format.speed_and_slack().0
    }
}

pub(super) struct Survey<'a> {
    pub(super) image: &'a Sequence,
    /// The files that lie in several pieces, as far as they are known.
    pub(super) scattered: &'a [Vec<Range<u64>>],
    pub(super) spool: &'a Spool,
    /// The bytes that may yet be read or unpacked.
    pub(super) allowance: &'a AtomicI64,
    pub(super) pulse: &'a Pulse,
}

impl Survey<'_> {
    /// The streams that touch `blocks` and none of the bytes that are `taken`, in the order of their headers.
    pub(super) fn streams(&self, blocks: &RangeSet<Position>, mut taken: RangeSet<u64>) -> Vec<Found> {
        let pieces = self.scattered.iter().flat_map(|file| (0..file.len()).map(move |piece| &file[piece..]));
        let pieces: RangeMap<u64, &[Range<u64>]> =
            pieces.filter(|rest| !rest[0].is_empty()).map(|rest| (rest[0].clone(), rest)).collect();
        let scans =
            self.regions(blocks).into_iter().flat_map(|region| Extent::from(region).split(SCAN_BLOCKS));
        let headers = Vec::from_iter(scans).into_par_iter().flat_map(|scan| self.headers(scan));
        let found = headers.flat_map_iter(|(at, container)| {
            let in_file = pieces
                .get(&at)
                .map(|rest| Vec::from_iter(once(at..rest[0].end).chain(rest[1..].iter().cloned())));
            let paths =
                in_file.into_iter().chain([Vec::from_iter(once(at..bytes_in(self.image.extent().blocks)))]);
            let walks = paths.filter(|_| !taken.contains(&(at + 64))).map(|path| self.walk(container, path));
            { walks }.find(|found| !found.is_empty()).unwrap_or_default()
        });
        let mut found: Vec<Found> = found.collect();
        // What lies inside another stream is that one's content.
        found.retain(|found| {
            let ranges = &found.stream.ranges;
            let is_apart = !ranges.iter().any(|range| taken.overlaps(range));
            taken.extend(ranges.iter().filter(|_| is_apart).cloned());
            is_apart && found.blocks().iter().any(|range| blocks.overlaps(range))
        });
        found
    }

    /// Where the headers may lie: a stream's first blocks are often unchanged, and so not among `blocks`.
    fn regions(&self, blocks: &RangeSet<Position>) -> RangeSet<Position> {
        // A stream has no long run of zeros. What follows a file's end in its block is one.
        let may_be_inside = |block: u64| {
            self.image
                .read_new(Position(block).extent(1))
                .is_ok_and(|bytes| memmem::find(&bytes, &[0; 48]).is_none())
        };
        let ends = [Position(0)].into_iter().chain(blocks.iter().map(|run| run.end));
        let runs = Vec::from_iter(blocks.iter().zip(ends)).into_par_iter().map(|(run, floor)| {
            let most = (LOOK_BACK * (run.end - run.start)).min(Extent::touching(0..MAX_PACKED as u64).blocks);
            let floor = floor.0.max(run.start.0.saturating_sub(most));
            Position((floor..run.start.0).rfind(|&block| !may_be_inside(block)).unwrap_or(floor))..run.end
        });
        let touched = |piece: &Range<u64>| blocks.overlaps(&Extent::touching(piece.clone()).range());
        let files = self.scattered.iter().filter(|file| file.iter().any(touched));
        let starts = files.map(|file| Extent::touching(file[0].start..file[0].start + 1).range());
        runs.collect::<Vec<_>>().into_iter().chain(starts).collect()
    }

    fn headers(&self, scan: Extent) -> Vec<(u64, Container)> {
        // A magic may reach into the next block.
        let read =
            scan.start.extent(scan.blocks + 1).overlap(self.image.extent()).filter(|_| self.may_go_on(0));
        let bytes = read.and_then(|read| self.image.read_new(read).ok()).unwrap_or_default();
        let headers =
            Container::find_all(&bytes).filter(|&(at, _)| at < scan.buffer_len()).take(MOST_HEADERS);
        let mut headers =
            Vec::from_iter(headers.map(|(at, container)| (scan.start.offset() + at as u64, container)));
        headers.sort_unstable();
        headers
    }

    fn walk(&self, container: Container, mut path: Vec<Range<u64>>) -> Vec<Found> {
        let mut left = MAX_PACKED as u64;
        for range in &mut path {
            range.end = range.end.min(range.start + left);
            left -= range.end - range.start;
        }
        let mut found = Vec::new();
        let _no_more = container.walk(&mut Input::new(self.image, &path), &mut |format, input| {
            if !self.may_go_on(HEADER_COST as i64) {
                return Err(io::ErrorKind::QuotaExceeded.into());
            }
            found.extend(format.map(|format| self.unpack(format, input)).transpose()?.flatten());
            Ok(())
        });
        found
    }

    fn unpack(&self, format: Format, input: &mut Input) -> io::Result<Option<Found>> {
        let (start, odometer, charged) = (input.position(), input.odometer(), std::cell::Cell::new(0));
        let spooled = format.unpack(input).and_then(|plain| {
            self.spool.keep(plain, |bytes| {
                let most = RATIO_COUNTS_FROM + MOST_RATIO * (odometer.get() - start);
                self.may_go_on((bytes - charged.replace(bytes)) as i64)
                    && bytes <= MAX_UNPACKED.min(most as usize)
            })
        });
        let packed = input.position() - start;
        self.may_go_on(packed as i64);
        let Spooled { blocks, bytes, hash } = spooled?;
        Ok((packed >= LEAST_PACKED && bytes > 0).then(|| Found {
            stream: Stream { format, ranges: input.ranges_since(start) },
            plain: blocks,
            unpacked: bytes,
            identity: (packed, hash),
        }))
    }

    fn may_go_on(&self, cost: i64) -> bool {
        self.allowance.fetch_sub(cost, Relaxed) > cost && self.pulse.beat().is_some()
    }
}
