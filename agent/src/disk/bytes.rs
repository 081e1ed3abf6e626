//! Lets the finder of partitions read a disk or a file.

use std::os::unix::fs::FileExt;

use blockferry_common::{
    block::{BLOCK, Position},
    failure::{OnFile, Result},
};

use super::{
    Disk, Input,
    contents::{Length, Offset, ReadAt},
};

impl ReadAt for dyn Disk {
    fn size(&self) -> Length {
        Length(Disk::size(self))
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        let skipped = (offset.0 % BLOCK as u64) as usize;
        let mut blocks = vec![0; (skipped + buffer.len()).next_multiple_of(BLOCK)];
        self.read(Position(offset.0 / BLOCK as u64), &mut blocks)?;
        buffer.copy_from_slice(&blocks[skipped..][..buffer.len()]);
        Ok(())
    }
}

impl ReadAt for Input {
    fn size(&self) -> Length {
        Length(self.length)
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        self.file.read_exact_at(buffer, offset.0).on("read", &self.place)
    }
}
