//! Android's sparse image: a header, then chunks that each give the disk's next blocks.

use blockferry_model::{
    block::MAX_SIZE,
    failure::{Kind, OnFile, Result},
};
use crc32fast::Hasher;
use tempfile::NamedTempFile;

use super::stream::{BUFFER, Stream};
use crate::{Packing, damaged, little, write_fresh};

const HEADER: usize = 28;
const CHUNK_HEADER: usize = 12;

const DATA: u64 = 0xcac1;
/// Four bytes, repeated.
const FILL: u64 = 0xcac2;
/// Blocks that a device keeps as they were. In a file they are zeros.
const SKIP: u64 = 0xcac3;
/// The CRC32 of all before it.
const CHECKSUM: u64 = 0xcac4;

/// Android's own library does not write the checksum that it reads. Either will do.
#[derive(Default)]
struct Checksums {
    of_the_disk: Hasher,
    /// This takes in nothing of a skip, and only the first block of a fill.
    as_written: Hasher,
}

/// Writes the disk into an empty file, and returns its size.
pub(super) fn expand(stream: &mut Stream, to: &NamedTempFile) -> Result<u64> {
    let name = stream.name.clone();
    let wrong = |what: &str| damaged(&name, format!("as an Android sparse image, it has {what}"));
    let write = |at, bytes: &[u8]| write_fresh(to.as_file(), at, bytes).on("write", to.path());
    let mut header = [0; HEADER];
    stream.read_exact(&mut header)?;
    let (header_length, chunk_header) = (little(&header, 8, 2) as usize, little(&header, 10, 2) as usize);
    let (block, chunks) = (little(&header, 12, 4), little(&header, 20, 4));
    let size = block * little(&header, 16, 4);
    if header_length < HEADER
        || chunk_header < CHUNK_HEADER
        || block == 0
        || block % 4 != 0
        || size > MAX_SIZE
    {
        return Err(wrong("an impossible header"));
    }
    let (mut buffer, mut chunk) = (vec![0; BUFFER], vec![0; chunk_header]);
    stream.read_exact(&mut buffer[..header_length - HEADER])?;

    let (mut at, mut sums, mut word) = (0, Checksums::default(), [0; 4]);
    for _ in 0..chunks {
        stream.read_exact(&mut chunk)?;
        let (kind, length) = (little(&chunk, 0, 2), little(&chunk, 4, 4) * block);
        if length > size - at {
            return Err(wrong("more blocks than its header says"));
        }
        let pieces =
            (at..at + length).step_by(BUFFER).map(|from| (from, BUFFER.min((at + length - from) as usize)));
        match (kind, little(&chunk, 8, 4).checked_sub(chunk_header as u64)) {
            (DATA, Some(stored)) if stored == length => {
                for (from, length) in pieces {
                    stream.read_exact(&mut buffer[..length])?;
                    sums.of_the_disk.update(&buffer[..length]);
                    sums.as_written.update(&buffer[..length]);
                    write(from, &buffer[..length])?;
                }
            }
            (FILL, Some(4)) => {
                stream.read_exact(&mut word)?;
                repeat(&mut sums.of_the_disk, word, length);
                repeat(&mut sums.as_written, word, block);
                if word != [0; 4] {
                    let pattern = word.repeat(length.min(BUFFER as u64) as usize / 4);
                    pieces.into_iter().try_for_each(|(from, length)| write(from, &pattern[..length]))?;
                }
            }
            (SKIP, Some(0)) => repeat(&mut sums.of_the_disk, [0; 4], length),
            (CHECKSUM, Some(4)) if length == 0 => {
                stream.read_exact(&mut word)?;
                if !sums.allow(u32::from_le_bytes(word)) {
                    return Err(wrong("a checksum that does not match"));
                }
            }
            _ => return Err(wrong("a chunk that makes no sense")),
        }
        at += length;
    }
    if at != size {
        return Err(wrong("fewer blocks than its header says"));
    }
    if stream.packing()? == Some(Packing::AndroidSparse) {
        return Err(
            Kind::Usage.because(format!("{name} is several Android sparse images; join them with simg2img"))
        );
    }
    stream.drain().map(|()| size)
}

impl Checksums {
    /// Some writers leave it as zero.
    fn allow(&self, stated: u32) -> bool {
        [0, self.of_the_disk.clone().finalize(), self.as_written.clone().finalize()].contains(&stated)
    }
}

/// Takes in `length` bytes of a pattern by doubling it, since a skip may cover terabytes.
fn repeat(sum: &mut Hasher, word: [u8; 4], length: u64) {
    let (mut run, mut count) = (Hasher::new(), length / 4);
    run.update(&word);
    while count > 0 {
        if count % 2 == 1 {
            sum.combine(&run);
        }
        run.combine(&run.clone());
        count /= 2;
    }
}
