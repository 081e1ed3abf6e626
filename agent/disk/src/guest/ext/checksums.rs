//! The checksums of the superblock, the descriptors and the bitmaps.

use crc::{CRC_16_MODBUS, CRC_32_ISCSI, Crc, Table};

use super::{
    Ext,
    features::{CSUM_SEED, GDT_CSUM, METADATA_CSUM},
    groups::Group,
};
use crate::{
    guest::doubt::{Believed, sound},
    input::little,
};

impl Ext<'_> {
    pub(super) fn check_superblock(&self) -> Believed<()> {
        let holds = || u64::from(crc32c(!0, &[&self.superblock[..0x3fc]])) == self.field(0x3fc, 4);
        sound(!self.has(METADATA_CSUM) || holds(), "its superblock fails its checksum")
    }

    pub(super) fn check_descriptor(&self, group: &Group) -> Believed<()> {
        const CRC16: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);
        let number = (group.number as u32).to_le_bytes();
        let (before, after) = (&group.descriptor[..0x1e], &group.descriptor[0x20..]);
        let sum = match () {
            _ if self.has(METADATA_CSUM) => crc32c(self.seed(), &[&number, before, &[0; 2], after]) as u16,
            _ if self.has(GDT_CSUM) => CRC16.checksum(&[self.uuid(), &number, before, after].concat()),
            _ => return Ok(()),
        };
        sound(u64::from(sum) == little(group.descriptor, 0x1e, 2), "a group's descriptor fails its checksum")
    }

    /// Reads a bitmap of `bits`. Its descriptor has `sum`, or if it is a short one the lower half of that.
    pub(super) fn checked_bitmap(&self, block: u64, bits: u64, sum: u64) -> Believed<Vec<u8>> {
        let bitmap = self.read_block(block)?;
        let kept = if self.descriptor_size > 32 { u32::MAX } else { 0xffff };
        let holds = || u64::from(crc32c(self.seed(), &[&bitmap[..bits as usize / 8]]) & kept) == sum;
        sound(!self.has(METADATA_CSUM) || holds(), "a bitmap fails its checksum").map(|()| bitmap)
    }

    fn uuid(&self) -> &[u8] {
        &self.superblock[0x68..0x78]
    }

    fn seed(&self) -> u32 {
        if self.has(CSUM_SEED) { self.field(0x270, 4) as u32 } else { crc32c(!0, &[self.uuid()]) }
    }
}

/// Goes on from the register's `state`. ext4 stores that as it is, without the usual inversion at the end.
fn crc32c(state: u32, parts: &[&[u8]]) -> u32 {
    static CRC32C: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
    let mut digest = CRC32C.digest_with_initial(state.reverse_bits());
    parts.iter().for_each(|part| digest.update(part));
    !digest.finalize()
}
