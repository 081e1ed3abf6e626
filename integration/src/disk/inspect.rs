//! Compares and counts the blocks of files, in time that follows their data and not their size.

use std::{
    collections::HashSet,
    fs::{self, File},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};

use rustix::{
    fs::{SeekFrom, seek},
    io::Errno,
};

use super::{BLOCK, MIB, is_zero};

struct Reader {
    file: File,
    size: u64,
}

impl Reader {
    fn open(path: &Path) -> Self {
        let file = File::open(path).unwrap_or_else(|error| panic!("cannot open {}: {error}", path.display()));
        Self { size: seek(&file, SeekFrom::End(0)).expect("a disk has an end"), file }
    }

    /// The first block from `offset` on that is not all hole.
    fn next_data(&self, offset: u64) -> Option<u64> {
        match seek(&self.file, SeekFrom::Data(offset)) {
            Ok(data) => Some(data - data % BLOCK as u64),
            Err(Errno::NXIO) => None,
            // A device cannot tell.
            Err(_) => (offset < self.size).then_some(offset),
        }
    }

    /// Up to a mebibyte.
    fn read(&self, offset: u64) -> Vec<u8> {
        let mut bytes = vec![0; (self.size - offset).min(MIB as u64) as usize];
        self.file.read_exact_at(&mut bytes, offset).expect("a disk can be read");
        bytes
    }
}

/// Visits each block that is not all zeros, with its offset.
pub fn each_block(path: &Path, mut visit: impl FnMut(u64, &[u8])) {
    let (reader, mut from) = (Reader::open(path), 0);
    while let Some(start) = reader.next_data(from) {
        let bytes = reader.read(start);
        let blocks = (start..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
        blocks.filter(|(_, block)| !is_zero(block)).for_each(|(offset, block)| visit(offset, block));
        from = start + MIB as u64;
    }
}

/// How two files differ, if they do. A hole equals zeros.
pub fn difference(one: &Path, other: &Path) -> Option<String> {
    let (one, other, mut from) = (Reader::open(one), Reader::open(other), 0);
    if one.size != other.size {
        return Some(format!("their sizes are {} and {}", one.size, other.size));
    }
    while let Some(start) = one.next_data(from).into_iter().chain(other.next_data(from)).min() {
        if let Some(index) = first_difference(&one.read(start), &other.read(start)) {
            return Some(format!("they differ at byte {}", start + index as u64));
        }
        from = start + MIB as u64;
    }
    None
}

fn first_difference(one: &[u8], other: &[u8]) -> Option<usize> {
    (one != other).then(|| one.iter().zip(other).take_while(|(one, other)| one == other).count())
}

#[track_caller]
pub fn assert_same(one: &Path, other: &Path) {
    if let Some(difference) = difference(one, other) {
        panic!("{} is not {}: {difference}", one.display(), other.display());
    }
}

#[track_caller]
pub fn assert_holds(path: &Path, expected: &[u8]) {
    let found = fs::read(path).unwrap_or_else(|error| panic!("cannot read {}: {error}", path.display()));
    if let Some(index) = first_difference(&found, expected) {
        let (path, found, expected) = (path.display(), found.len(), expected.len());
        panic!("{path} is wrong from byte {index}: it has {found} bytes, and should have {expected}");
    }
}

/// Every regular file under a directory, at any depth. A directory that does not exist has none.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let files = entries.flat_map(|entry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => files_under(&entry.path()),
        Ok(kind) if kind.is_file() => vec![entry.path()],
        _ => Vec::new(),
    });
    files.collect()
}

/// The space that a file takes.
pub fn allocated(path: &Path) -> u64 {
    Reader::open(path).file.metadata().expect("an open file has a size").blocks() * 512
}

/// The bytes of a disk's non-zero blocks.
pub fn data_bytes(path: &Path) -> u64 {
    let mut bytes = 0;
    each_block(path, |_, block| bytes += block.len() as u64);
    bytes
}

/// The bytes of a disk's distinct non-zero blocks that none of the `held` disks has.
pub fn missing_bytes(path: &Path, held: &[impl AsRef<Path>]) -> u64 {
    let (mut seen, mut bytes) = (HashSet::new(), 0);
    for disk in held {
        each_block(disk.as_ref(), |_, block| _ = seen.insert(blake3::hash(block)));
    }
    each_block(path, |_, block| {
        if seen.insert(blake3::hash(block)) {
            bytes += block.len() as u64;
        }
    });
    bytes
}
