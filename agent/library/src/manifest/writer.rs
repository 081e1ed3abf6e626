//! Writes a manifest from spans that come in any order, from many threads.

use std::{
    fs::File,
    io::{self, BufReader, BufWriter, Read, Seek, SeekFrom, Write},
    os::unix::fs::FileExt,
    path::Path,
};

use blockferry_host::{durable, fault};
use blockferry_model::{
    block::{Checksum, Fingerprint, Position},
    failure::{OnFile, Result},
    ids::ImageId,
    manifest::{Seal, SpanNode, ends_branch},
};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use super::{Entry, Header, branch_over};

pub struct Writer {
    file: NamedTempFile,
    /// The spans' entries wait here until the number of fingerprints is known.
    spans: File,
    /// Its `entries` counts the spans so far.
    header: Mutex<Header>,
}

/// A whole manifest that has no name yet.
pub struct NewManifest {
    pub image: ImageId,
    pub seal: Seal,
    pub checksum: Checksum,
    pub file: NamedTempFile,
}

impl Writer {
    pub fn new(directory: &Path, size: u64) -> Result<Self> {
        Ok(Self {
            file: durable::temporary(directory, 0o666)?,
            spans: tempfile::tempfile_in(directory).on("create a file in", directory)?,
            header: Mutex::new(Header { size, blocks: 0, entries: 0, checksum: Checksum::default() }),
        })
    }

    /// Records span number `index`, before which the image has `first_block` blocks that are not zeros.
    /// Each span must be put exactly once.
    pub fn put(&self, index: u64, first_block: u64, start: Position, span: &SpanNode) -> Result<()> {
        let count = span.fingerprints.len() as u32;
        let entry = Entry { start, first: first_block, count, name: span.name(), seal: span.seal };
        let fingerprints = Fingerprint::pack(&span.fingerprints);
        fault::point("manifest.write")
            .and_then(|()| {
                self.file.as_file().write_all_at(&fingerprints, Header::fingerprint_offset(first_block))
            })
            .and_then(|()| self.spans.write_all_at(&entry.encode(), index * Entry::LEN as u64))
            .on("write", self.file.path())?;
        let checksum = Checksum::of(&span.fingerprints);
        let mut header = self.header.lock();
        header.checksum ^= checksum;
        header.blocks += u64::from(count);
        header.entries += 1;
        Ok(())
    }

    pub fn finish(self) -> Result<NewManifest> {
        let mut header = *self.header.lock();
        let top = self.write_tree(&mut header).on("write", self.file.path())?;
        let root = header.root(top);
        Ok(NewManifest { image: root.image(), seal: root.seal(), checksum: header.checksum, file: self.file })
    }

    /// Appends the spans' entries, then builds each level of branches from the one before.
    fn write_tree(&self, header: &mut Header) -> io::Result<Option<Entry>> {
        let mut file = self.file.as_file();
        file.seek(SeekFrom::Start(header.entry_offset(0)))?;
        io::copy(&mut &self.spans, &mut file)?;
        let mut input = self.file.reopen()?;
        let (mut level, mut top) = (0..header.entries, None);
        while !level.is_empty() && (top.is_none() || level.end - level.start > 1) {
            input.seek(SeekFrom::Start(header.entry_offset(level.start)))?;
            let (mut below, mut above) = (BufReader::new(&input), BufWriter::new(file));
            let (mut children, mut bytes) = (Vec::new(), [0; Entry::LEN]);
            for index in level.clone() {
                below.read_exact(&mut bytes)?;
                let child = Entry::decode(&bytes);
                children.push(child);
                if ends_branch(children.len(), &child.name) || index + 1 == level.end {
                    let (start, count, name) =
                        (children[0].start, children.len() as u32, branch_over(&children).name());
                    let branch = Entry {
                        start,
                        first: index + 1 - u64::from(count),
                        count,
                        name,
                        seal: Seal::default(),
                    };
                    above.write_all(&branch.encode())?;
                    (header.entries, top) = (header.entries + 1, Some(branch));
                    children.clear();
                }
            }
            above.flush()?;
            level = level.end..header.entries;
        }
        file.write_all_at(&header.encode(), 0)?;
        Ok(top)
    }
}
