//! Reads a disk's data once, on all cores, and writes its manifest.

mod feed;
pub(crate) mod reading;

use std::{ops::Range, path::Path};

use blockferry_disk::Disk;
use blockferry_host::task::cores;
use blockferry_model::{
    block::{BLOCK, Buffer, Extent, Fingerprint, MAX_SIZE, Position, bytes_in, is_zero},
    failure::{Kind, Result},
    ids::ImageId,
    manifest::{MAX_SPANS, Prover, Seal, SpanNode, ends_span},
    units::size,
};
pub use feed::{LowBranch, Scanned};
use rayon::prelude::*;

use crate::manifest::{NewManifest, Writer};

const BLOCKS_PER_READ: u64 = 64;
/// Small enough that a batch is still in the processor's cache when it is sealed.
const BLOCKS_PER_CORE: u64 = 1024;

/// A block of a batch. One of zeros has no fingerprint.
type Seen = (Position, Option<Fingerprint>);

/// Scans `disk` into a temporary manifest in `directory`.
pub fn scan(disk: &dyn Disk, directory: &Path, scanned: &Scanned) -> Result<NewManifest> {
    let writer = Writer::new(directory, disk.size())?;
    let put = |before: Counted, start, span: &SpanNode| writer.put(before.spans, before.blocks, start, span);
    let mut feed = scanned.feed();
    walk(disk, scanned, &put, |spans| feed.extend(spans))?;
    feed.finish();
    writer.finish()
}

/// Whether `disk` is this very image. It writes nothing.
pub(crate) fn reads_as(disk: &dyn Disk, image: ImageId) -> Result<bool> {
    let mut prover = Prover::default();
    let add =
        |spans: Vec<(Position, SpanNode)>| spans.iter().for_each(|(start, span)| prover.add(*start, span));
    walk(disk, &Scanned::default(), &|_, _, _| Ok(()), add)?;
    Ok(prover.finish(image, disk.size()).is_ok())
}

/// Takes each span on the core that has sealed it.
type Put<'a> = dyn Fn(Counted, Position, &SpanNode) -> Result<()> + Sync + 'a;

fn walk(
    disk: &dyn Disk,
    scanned: &Scanned,
    put: &Put,
    mut in_order: impl FnMut(Vec<(Position, SpanNode)>),
) -> Result<()> {
    if disk.size() > MAX_SIZE {
        return Err(
            Kind::Usage.because(format!("an image can be at most 256 TiB, not {}", size(disk.size())))
        );
    }
    let mut extents = Extents { disk, current: Extent::default() };
    let capacity = BLOCKS_PER_CORE * cores().min(16) as u64;
    let [mut batch, mut before] = [(); 2].map(|()| Batch::new(capacity));
    let (mut from, mut counted) = (Some(Position(0)), Counted::default());
    while let Some(start) = from {
        // Sealing one batch while the next is read leaves no core waiting for the end of either.
        let (read, sealed) = rayon::join(
            || batch.read(disk, &extents.batch(start, capacity)?, &mut counted),
            || before.seal(disk.size(), put),
        );
        in_order(sealed?);
        from = read?;
        scanned.count(bytes_in(batch.seen.len() as u64));
        std::mem::swap(&mut batch, &mut before);
    }
    before.seal(disk.size(), put).map(in_order)
}

/// The spans so far, and their blocks.
#[derive(Clone, Copy, Default)]
struct Counted {
    spans: u64,
    blocks: u64,
}

struct Batch {
    buffer: Buffer,
    seen: Vec<Seen>,
    /// Where in `seen` each span is, and what comes before it in the image.
    spans: Vec<(Range<usize>, Counted)>,
}

impl Batch {
    fn new(capacity: u64) -> Self {
        Self { buffer: Buffer::zeroed(bytes_in(capacity) as usize), seen: Vec::new(), spans: Vec::new() }
    }

    /// Reads, fingerprints and cuts the batch. Returns where the next one starts.
    fn read(&mut self, disk: &dyn Disk, reads: &[Extent], counted: &mut Counted) -> Result<Option<Position>> {
        self.seen = fingerprint(disk, reads, &mut self.buffer)?;
        let (cuts, next) = cut(&self.seen, self.seen.len() < self.buffer.len() / BLOCK);
        self.spans.clear();
        for cut in cuts {
            let after = Counted { spans: counted.spans + 1, blocks: counted.blocks + cut.len() as u64 };
            self.spans.push((cut, std::mem::replace(counted, after)));
        }
        if counted.spans > MAX_SPANS {
            return Err(
                Kind::Usage.because("an image can have at most about 8 TiB of data that is not zeros")
            );
        }
        Ok(next)
    }

    fn seal(&self, size: u64, put: &Put) -> Result<Vec<(Position, SpanNode)>> {
        let sealed = self.spans.par_iter().with_max_len(4).map(|(cut, before)| {
            let extent = self.seen[cut.start].0.extent(cut.len() as u64);
            let bytes = &self.buffer[cut.start * BLOCK..][..extent.bytes_within(size) as usize];
            let fingerprints = self.seen[cut.clone()].iter().filter_map(|block| block.1).collect();
            let span = SpanNode { seal: Seal::of(bytes), fingerprints };
            put(*before, extent.start, &span).map(|()| (extent.start, span))
        });
        sealed.collect()
    }
}

/// Walks a disk's data, asking for each extent once.
struct Extents<'a> {
    disk: &'a dyn Disk,
    current: Extent,
}

impl Extents<'_> {
    /// The next `capacity` blocks of data, or all that is left, as reads of a good size.
    fn batch(&mut self, mut from: Position, mut capacity: u64) -> Result<Vec<Extent>> {
        let mut reads = Vec::new();
        while capacity > 0 {
            if !self.current.range().contains(&from) {
                let Some(next) = self.disk.next_data(from)? else { break };
                (self.current, from) = (next, next.start);
            }
            let taken = from.extent(capacity.min(self.current.end() - from));
            reads.extend(taken.split(BLOCKS_PER_READ));
            (from, capacity) = (taken.end(), capacity - taken.blocks);
        }
        Ok(reads)
    }
}

/// Reads a batch into `buffer`, end to end.
fn fingerprint(disk: &dyn Disk, reads: &[Extent], mut buffer: &mut [u8]) -> Result<Vec<Seen>> {
    let mut part =
        |read: &Extent| buffer.split_off_mut(..read.buffer_len()).expect("a batch fits its buffer");
    let parts: Vec<_> = reads.iter().map(|read| (*read, part(read))).collect();
    let seen = parts.into_par_iter().with_max_len(1).map(|(read, part)| {
        disk.read(read.start, part)?;
        let blocks = part[..read.bytes_within(disk.size()) as usize].chunks(BLOCK);
        let data: Vec<_> = blocks.map(|block| Some(block).filter(|block| !is_zero(block))).collect();
        let mut fingerprints = Fingerprint::of_each(data.iter().flatten().copied()).into_iter();
        Ok((0..)
            .zip(data)
            .map(|(index, block)| (read.start + index, block.and_then(|_| fingerprints.next())))
            .collect())
    });
    Ok(seen.collect::<Result<Vec<Vec<_>>>>()?.concat())
}

/// Finds a batch's spans, and where the next batch starts: at the span that this one leaves open, if any.
fn cut(seen: &[Seen], is_last: bool) -> (Vec<Range<usize>>, Option<Position>) {
    let (mut spans, mut start) = (Vec::new(), 0);
    for (index, &(position, fingerprint)) in seen.iter().enumerate() {
        let Some(fingerprint) = fingerprint else {
            start = index + 1;
            continue;
        };
        let before_zeros =
            seen.get(index + 1).map_or(is_last, |next| next.0 != position + 1 || next.1.is_none());
        if before_zeros || ends_span(index + 1 - start, &fingerprint) {
            spans.push(start..index + 1);
            start = index + 1;
        }
    }
    let next = seen.get(start).map(|open| open.0).or(seen.last().map(|last| last.0 + 1));
    (spans, next.filter(|_| !is_last))
}
