//! Lets the readers of partitions and file systems read a disk, a file or an image.

use blockferry_model::{
    block::{BLOCK, Blocks, Extent, Position},
    failure::Result,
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

/// An image's blocks, and its size.
pub(crate) struct Image<'a>(pub(crate) &'a dyn Blocks, pub(crate) Length);

impl ReadAt for Image<'_> {
    fn size(&self) -> Length {
        self.1
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        let blocks = self.0.read_new(Extent::touching(offset.0..offset.0 + buffer.len() as u64))?;
        buffer.copy_from_slice(&blocks[(offset.0 % BLOCK as u64) as usize..][..buffer.len()]);
        Ok(())
    }
}

impl ReadAt for Input {
    fn size(&self) -> Length {
        Length(self.length)
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        buffer.copy_from_slice(&self.read("data", offset.0, buffer.len() as u64)?);
        Ok(())
    }
}
