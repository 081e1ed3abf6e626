//! A file with no name, for the streams that are unpacked while a patch is made.

use std::{fs::File, io, os::unix::fs::FileExt, path::PathBuf, sync::OnceLock};

use blockferry_host::space::free_bytes;
use blockferry_model::{
    block::{Blocks, Extent, Position},
    failure::{OnFile, Result},
};

use super::LEAST_FREE;

pub struct ScratchFile {
    folder: PathBuf,
    /// Made when it is first used.
    file: OnceLock<io::Result<File>>,
}

impl ScratchFile {
    pub(super) fn within(folder: PathBuf) -> Self {
        Self { folder, file: OnceLock::new() }
    }

    pub fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        let write = || match free_bytes(&self.folder)? {
            ..LEAST_FREE => Err(io::ErrorKind::StorageFull.into()),
            _ => self.file()?.write_all_at(blocks, at.offset()),
        };
        write().on("write a file in", &self.folder)
    }

    fn file(&self) -> io::Result<&File> {
        self.file
            .get_or_init(|| tempfile::tempfile_in(&self.folder))
            .as_ref()
            .map_err(|error| error.kind().into())
    }
}

impl Blocks for ScratchFile {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.file()
            .and_then(|file| file.read_exact_at(buffer, extent.start.offset()))
            .on("read a file in", &self.folder)
    }
}
