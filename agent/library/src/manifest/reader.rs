//! Reads a stored manifest from the top down, holding every node against its name.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use blockferry_model::{
    block::{Checksum, Fingerprint, MAX_BLOCKS, Position, bytes_in},
    failure::{Failure, Kind, OnFile, Result},
    ids::ImageId,
    manifest::{MAX_CHILDREN, MAX_SPAN_BLOCKS, NodeName, Outline, Prover, Root, SpanNode},
};

use super::{Entry, Header, VERSION, branch_over};

const FINGERPRINTS_PER_READ: u64 = 8192;

pub struct Manifest {
    file: File,
    path: PathBuf,
    header: Header,
    top: Option<Entry>,
}

impl Manifest {
    pub fn open(path: &Path, image: ImageId) -> Result<Self> {
        let file = File::open(path).on("read", path)?;
        let mut bytes = [0; Header::LEN];
        let header = match file.read_exact_at(&mut bytes, 0) {
            Err(error) if error.kind() == std::io::ErrorKind::UnexpectedEof => None,
            read => read.map(|()| Header::decode(&bytes)).on("read", path)?,
        };
        if let Some(version) = Header::newer_version(&bytes) {
            return Err(Kind::Other.because(format!(
                "{} has format {version}, and this agent knows {VERSION}; upgrade Blockferry",
                path.display()
            )));
        }
        let length = file.metadata().on("read", path)?.len();
        let whole = |header: &Header| {
            header.blocks.max(header.entries) <= MAX_BLOCKS && header.entry_offset(header.entries) == length
        };
        let header = header.filter(whole).ok_or_else(|| damaged(path))?;
        let mut manifest = Self { file, path: path.into(), header, top: None };
        if let Some(last) = header.entries.checked_sub(1) {
            manifest.top = manifest.entries(last, 1)?.pop();
        }
        if manifest.root().image() == image { Ok(manifest) } else { Err(damaged(path)) }
    }

    pub fn root(&self) -> Root {
        self.header.root(self.top)
    }

    /// [`Self::outline`] checks it.
    pub fn checksum(&self) -> Checksum {
        self.header.checksum
    }

    /// How many of the image's blocks are not zeros.
    pub fn blocks(&self) -> u64 {
        self.header.blocks
    }

    /// Gives `take` all its fingerprints in order, unchecked.
    pub fn for_each_fingerprint(&self, mut take: impl FnMut(&Fingerprint)) -> Result<()> {
        for part in Position(0).extent(self.header.blocks).split(FINGERPRINTS_PER_READ) {
            let bytes =
                self.read(Header::fingerprint_offset(part.start.0), part.blocks as usize * Fingerprint::LEN)?;
            bytes.as_chunks().0.iter().for_each(|&bytes| take(&Fingerprint(bytes)));
        }
        Ok(())
    }

    pub fn top(&self) -> Option<Entry> {
        self.top
    }

    /// The image's size, and how many of its bytes are in blocks that are not zeros.
    pub fn size_and_data(&self) -> Result<(u64, u64)> {
        let (size, mut last) = (self.header.size, self.top);
        while let Some(branch) = last.filter(|entry| !entry.is_span()) {
            last = self.children(&branch)?.pop();
        }
        let past_the_end =
            last.map_or(0, |span| (span.start + span.count.into()).offset().saturating_sub(size));
        Ok((size, bytes_in(self.header.blocks).saturating_sub(past_the_end)))
    }

    pub fn children(&self, branch: &Entry) -> Result<Vec<Entry>> {
        self.ensure((1..=MAX_CHILDREN).contains(&(branch.count as usize)))?;
        let children = self.entries(branch.first, branch.count.into())?;
        self.ensure(children[0].start == branch.start && branch_over(&children).name() == branch.name)?;
        Ok(children)
    }

    pub fn span(&self, entry: &Entry) -> Result<SpanNode> {
        let count = u64::from(entry.count);
        self.ensure(
            count <= MAX_SPAN_BLOCKS as u64 && entry.first.saturating_add(count) <= self.header.blocks,
        )?;
        let bytes =
            self.read(Header::fingerprint_offset(entry.first), entry.count as usize * Fingerprint::LEN)?;
        let span = SpanNode { seal: entry.seal, fingerprints: Fingerprint::unpack(&bytes)? };
        self.ensure(span.name() == entry.name)?;
        Ok(span)
    }

    /// Gives `take` each span in order: where it starts, its name and its node.
    pub fn for_each_span(&self, mut take: impl FnMut(Position, NodeName, &SpanNode)) -> Result<()> {
        let mut unvisited = Vec::from_iter(self.top);
        while let Some(entry) = unvisited.pop() {
            if entry.is_span() {
                take(entry.start, entry.name, &self.span(&entry)?);
            } else {
                unvisited.extend(self.children(&entry)?.into_iter().rev());
            }
        }
        Ok(())
    }

    /// Gives `take` the place and the fingerprint of each block that is not zeros, in order.
    pub fn for_each_block(&self, mut take: impl FnMut(Position, &Fingerprint)) -> Result<()> {
        self.for_each_span(|start, _, span| {
            (0..).zip(&span.fingerprints).for_each(|(offset, fingerprint)| take(start + offset, fingerprint))
        })
    }

    pub fn outline(&self) -> Result<Outline> {
        let (mut prover, mut checksum) = (Prover::default(), Checksum::default());
        self.for_each_span(|start, _, span| {
            checksum ^= Checksum::of(&span.fingerprints);
            prover.add(start, span);
        })?;
        self.ensure(checksum == self.header.checksum)?;
        prover.finish(self.root().image(), self.header.size).map_err(|_| damaged(&self.path))
    }

    fn entries(&self, first: u64, count: u64) -> Result<Vec<Entry>> {
        self.ensure(first.saturating_add(count) <= self.header.entries)?;
        let bytes = self.read(self.header.entry_offset(first), count as usize * Entry::LEN)?;
        Ok(bytes.as_chunks().0.iter().map(Entry::decode).collect())
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.file.read_exact_at(&mut bytes, offset).on("read", &self.path)?;
        Ok(bytes)
    }

    fn ensure(&self, holds: bool) -> Result<()> {
        if holds { Ok(()) } else { Err(damaged(&self.path)) }
    }
}

fn damaged(path: &Path) -> Failure {
    Kind::Verification
        .because(format!("the manifest {} is damaged; `agent verify` writes it again", path.display()))
}
