//! Reading any bytes of a disk.

use blockferry_model::failure::Result;
use serde::Serialize;

/// Bytes from the start of a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Offset(pub u64);

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Length(pub u64);

impl Offset {
    pub(super) fn of(index: u64, unit: u64) -> Self {
        Self(index.saturating_mul(unit))
    }

    pub fn after(self, length: Length) -> Self {
        Self(self.0.saturating_add(length.0))
    }
}

impl Length {
    pub(super) fn of(count: u64, unit: u64) -> Self {
        Self(count.saturating_mul(unit))
    }
}

pub trait ReadAt {
    fn size(&self) -> Length;

    /// Fills `buffer`, which lies wholly within the disk.
    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()>;

    /// Always `length` bytes: what lies past the end reads as zeros.
    fn padded(&self, offset: Offset, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length as usize];
        let within = self.size().0.saturating_sub(offset.0).min(length);
        if within > 0 {
            self.read_at(offset, &mut bytes[..within as usize])?;
        }
        Ok(bytes)
    }
}

impl<T: ReadAt + ?Sized> ReadAt for &T {
    fn size(&self) -> Length {
        T::size(self)
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        T::read_at(self, offset, buffer)
    }
}

impl ReadAt for [u8] {
    fn size(&self) -> Length {
        Length(self.len() as u64)
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        buffer.copy_from_slice(&self[offset.0 as usize..][..buffer.len()]);
        Ok(())
    }
}
