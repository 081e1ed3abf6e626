//! A VHDX with sectors of 4 KiB, which qemu does not open.

use std::fs::File;

use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
};
use rangemap::RangeSet;

use super::{
    Disk, Input, Stamp,
    chain::VhdxMap,
    disk::{changed, next_within, zero_past_end},
};

pub(super) struct VhdxDisk {
    input: Input,
    map: VhdxMap,
    data: RangeSet<Position>,
    /// As it was before the map was read.
    opened: Stamp,
}

impl VhdxDisk {
    pub(super) fn open(input: Input) -> Result<Self> {
        let opened = input.stamp()?;
        opened.settle();
        VhdxMap::ensure_sound(&input)?;
        let map = VhdxMap::read(&input)?;
        Ok(Self { data: map.data(), input, map, opened })
    }
}

impl Disk for VhdxDisk {
    fn size(&self) -> u64 {
        self.map.size
    }

    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        let (mut offset, mut rest) = (at.offset(), zero_past_end(self.map.size, at, buffer));
        while !rest.is_empty() {
            let within = offset % self.map.block;
            let (part, after) = rest.split_at_mut(rest.len().min((self.map.block - within) as usize));
            match self.map.stored.get(&(offset / self.map.block)) {
                Some(start) => {
                    part.copy_from_slice(&self.input.read("data", start + within, part.len() as u64)?)
                }
                None => part.fill(0),
            }
            (offset, rest) = (offset + part.len() as u64, after);
        }
        Ok(())
    }

    fn next_data(&self, from: Position) -> Result<Option<Extent>> {
        Ok(next_within(&self.data, from))
    }

    /// After a change the map is out of date, so neither the old disk nor the new one is read.
    fn stamp(&self) -> Result<Stamp> {
        Some(self.input.stamp()?).filter(|&now| now == self.opened).ok_or_else(|| changed(&self.input))
    }

    fn raw_file(&self) -> Option<&File> {
        None
    }
}
