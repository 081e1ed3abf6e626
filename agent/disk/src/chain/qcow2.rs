//! What a qcow2 file names, and whether all of it is there.

use std::io::Read;

use blockferry_model::failure::Result;
use serde_json::Value;

use super::{BACKING_FILE, Chain, Scrutiny, table};
use crate::{Format, Input, SECTOR, input::big};

const CORRUPT: u64 = 1 << 1;
const HAS_DATA_FILE: u64 = 1 << 2;
const NOT_DEFLATE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;

const BACKING_FORMAT: u64 = 0xe279_2aca;
const DATA_FILE: u64 = 0x4441_5441;

const OFFSET: u64 = 0x00ff_ffff_ffff_fe00;
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
const READS_AS_ZEROS: u64 = 1;

struct Header {
    /// The first cluster, which also has the extensions and the backing file's name.
    bytes: Vec<u8>,
    cluster_bits: u64,
    features: u64,
    extensions_at: usize,
}

pub(super) fn inspect(chain: &mut Chain, input: &Input, node: &mut Value) -> Result<()> {
    let header = Header::read(input)?;
    let data_file = match header.extension(DATA_FILE) {
        _ if header.features & HAS_DATA_FILE == 0 => None,
        Some(name) => Some(chain.part(input, super::DATA_FILE, name)?),
        None => return Err(input.refused("only the metadata of a disk, and does not name its data file")),
    };
    if let Some(data_file) = &data_file {
        node["data-file"] = chain.file_node(data_file)?;
    }
    if chain.scrutiny == Scrutiny::Full {
        header.ensure_whole(input, data_file.as_ref().unwrap_or(input))?;
    }
    let (name_at, name_length) = (big(&header.bytes, 8, 8), big(&header.bytes, 16, 4));
    node["backing"] = Value::Null;
    if name_at != 0 && name_length != 0 {
        if name_length > 1023 {
            return Err(input.damaged("the name of its backing file is too long"));
        }
        let backing = chain.part(input, BACKING_FILE, &input.read("header", name_at, name_length)?)?;
        let unread =
            || input.refused("an overlay on a format that is not read; flatten it with qemu-img convert");
        let format =
            header.extension(BACKING_FORMAT).map(|driver| Format::of_driver(driver).ok_or_else(unread));
        node["backing"] = chain.backing(&backing, format.transpose()?)?;
    }
    Ok(())
}

impl Header {
    fn read(input: &Input) -> Result<Self> {
        let fixed = input.read("header", 0, 104)?;
        let (version, cluster_bits) = (big(&fixed, 4, 4), big(&fixed, 20, 4));
        if !fixed.starts_with(b"QFI\xfb") || !(2..=3).contains(&version) || !(9..=21).contains(&cluster_bits)
        {
            return Err(input.damaged("its header is not that of qcow2 version 2 or 3"));
        }
        if big(&fixed, 32, 4) != 0 {
            return Err(input.refused("encrypted; decrypt it with qemu-img convert, and add the result"));
        }
        let (features, extensions_at) =
            if version == 2 { (0, 72) } else { (big(&fixed, 72, 8), big(&fixed, 100, 4)) };
        if features & CORRUPT != 0 {
            return Err(input.damaged("qemu has marked it corrupt, which `qemu-img check -r all` may repair"));
        }
        let bytes = input.read_some(0, 1 << cluster_bits)?;
        Ok(Self { bytes, cluster_bits, features, extensions_at: extensions_at as usize })
    }

    fn extension(&self, wanted: u64) -> Option<&[u8]> {
        let mut rest = self.bytes.get(self.extensions_at..)?;
        loop {
            let (head, body) = rest.split_at_checked(8)?;
            let (kind, length) = (big(head, 0, 4), big(head, 4, 4) as usize);
            if kind == 0 || kind == wanted {
                return body.get(..length).filter(|_| kind == wanted);
            }
            rest = body.get(length.next_multiple_of(8)..)?;
        }
    }

    /// Holds every table, and every cluster that the guest can read, against the length of its file.
    fn ensure_whole(&self, input: &Input, data: &Input) -> Result<()> {
        let (cluster, size) = (1 << self.cluster_bits, big(&self.bytes, 24, 8));
        let width = if self.features & EXTENDED_L2 == 0 { 8 } else { 16 };
        let top = table(input, "L1 table", big(&self.bytes, 40, 8), big(&self.bytes, 36, 4), 8)?;
        let starts = (0..size).step_by((cluster * (cluster / width)) as usize);
        for (offset, start) in top.chunks(8).map(|entry| big(entry, 0, 8) & OFFSET).zip(starts) {
            if offset == 0 {
                continue;
            }
            let entries = input.read("L2 table", offset, cluster)?;
            for (entry, at) in entries.chunks(width as usize).zip((start..size).step_by(cluster as usize)) {
                let descriptor = big(entry, 0, 8);
                if descriptor & COMPRESSED != 0 {
                    self.ensure_compressed(input, descriptor)?;
                    continue;
                }
                let stored = if width == 16 {
                    u64::from(u64::BITS - big(entry, 12, 4).leading_zeros()) * (cluster / 32)
                } else if descriptor & READS_AS_ZEROS == 0 && descriptor & (OFFSET | COPIED) != 0 {
                    cluster
                } else {
                    0
                };
                if stored != 0 {
                    data.ensure_has("data", descriptor & OFFSET, stored.min(size - at))?;
                }
            }
        }
        Ok(())
    }

    /// A compressed cluster's length is given in sectors, so a sound file may end within its last one.
    fn ensure_compressed(&self, input: &Input, descriptor: u64) -> Result<()> {
        let offset_bits = 70 - self.cluster_bits;
        let offset = descriptor & ((1 << offset_bits) - 1);
        let length = (((descriptor & (COMPRESSED - 1)) >> offset_bits) + 1) * SECTOR - offset % SECTOR;
        input.ensure_has("data", offset, length).or_else(|cut| {
            let (packed, mut cluster) = (input.read_some(offset, length)?, vec![0; 1 << self.cluster_bits]);
            let unpacked = if self.features & NOT_DEFLATE == 0 {
                flate2::bufread::DeflateDecoder::new(&packed[..]).read_exact(&mut cluster)
            } else {
                zstd::Decoder::with_buffer(&packed[..]).and_then(|mut zstd| zstd.read_exact(&mut cluster))
            };
            unpacked.map_err(|_| cut)
        })
    }
}
