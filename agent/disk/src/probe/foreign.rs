//! Archives, compressors and disk containers that are recognised and not read. Shipping one as a raw disk would
//! help nobody. Each test here is one that noise all but never passes.

use blockferry_model::failure::Result;

use crate::{
    Input, SECTOR,
    input::{big, little},
};

const PARALLELS: &str = "a Parallels image; convert it with qemu-img";
const EWF: &str = "an EWF (E01) forensic image; convert it with ewfexport";
const CPIO: &str = "a cpio archive; unpack it first";
const SPLIT_ZIP: &str = "one part of a split zip archive; join the parts with `zip -s 0`";

const MAGICS: &[(&[u8], &str)] = &[
    (b"QFI\xfb\0\0\0\x01", "a qcow version 1 image; convert it with qemu-img"),
    (b"QED\0", "a QED image; convert it with qemu-img"),
    (b"WithoutFreeSpace", PARALLELS),
    (b"WithouFreSpacExt", PARALLELS),
    (b"Bochs Virtual HD Image", "a Bochs image; convert it with qemu-img"),
    (b"#!/bin/sh\n#V2.0 Format", "a cloop image; convert it with qemu-img"),
    (b"COWD", "an ESXi snapshot extent; convert its descriptor with qemu-img"),
    (b"\xbe\xba\xfe\xca\0\0\0\0", "an ESXi seSparse snapshot extent; convert its descriptor with qemu-img"),
    (b"VMA\0\0\0\0\x01", "a Proxmox VMA backup; take its disks out with `vma extract`"),
    (b"EVF\t\r\n\xff\0", EWF),
    (b"LVF\t\r\n\xff\0", EWF),
    (b"EVF2\r\n\x81\0", EWF),
    (b"AFF10\r\n\0", "an AFF forensic image; convert it with affconvert"),
    (b"shdw\0\0\0\x01", "an Apple ASIF image; convert it with diskutil"),
    (b"sprs\0\0\0\x03", "an Apple sparse image; convert it with hdiutil"),
    (b"encrcdsa", "an encrypted Apple DMG image; convert it with hdiutil"),
    (b"MSWIM\0\0\0", "a Windows WIM archive of files; apply it to a disk first"),
    (b"MComprHD", "a CHD image; convert it with chdman"),
    (b"partclone-image", "a Partclone image; restore it to a file first"),
    (b"\0ntfsclone-image", "an ntfsclone image; restore it to a file first"),
    (b"PaRtImAgE-VoLuMe", "a Partimage image; restore it to a file first"),
    (b"btrfs-stream\0", "a btrfs send stream; receive it into a disk first"),
    (b"rbd diff v", "a Ceph RBD diff; export the whole image"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive; unpack it first"),
    (b"Rar!\x1a\x07", "a RAR archive; unpack it first"),
    (b"MSCF\0\0\0\0", "a cabinet archive; unpack it first"),
    (b"xar!\0\x1c", "a xar archive; unpack it first"),
    (b"!<arch>\n", "an ar archive or a Debian package; unpack it first"),
    (b"\xed\xab\xee\xdb", "an RPM package; unpack it first"),
    (b"7kSt\xa0\x31\x83\xd3", "a ZPAQ archive; unpack it first"),
    (b"PK\x07\x08PK\x03\x04", SPLIT_ZIP),
    (b"PK00PK\x03\x04", SPLIT_ZIP),
    (b"LZIP\x01", "compressed with lzip; pipe it through `lzip -d` into `agent add -`"),
    (b"\x89LZO\0\r\n\x1a\n", "compressed with lzop; pipe it through `lzop -d` into `agent add -`"),
    (b"LRZI\0", "compressed with lrzip; decompress it first"),
    (b"BZ3v1", "compressed with bzip3; decompress it first"),
    (b"\0ZCK1", "compressed with zchunk; decompress it first"),
    (b"\xff\x06\0\0sNaPpY", "compressed with Snappy; decompress it first"),
    (b"\xff\x06\0\0S2sTwO", "compressed with S2; decompress it first"),
];

/// `begins_as_disk` says that a partition table or a file system is where a raw disk has it.
pub(super) fn describe(input: &Input, head: &[u8], begins_as_disk: bool) -> Result<Option<&'static str>> {
    let by_start = match MAGICS.iter().find(|(magic, _)| head.starts_with(magic)) {
        _ if begins_as_disk => None,
        Some(known) => Some(known.1),
        None if is_cpio(head) => Some(CPIO),
        None if is_compress(head) => {
            Some("compressed with compress (.Z); pipe it through zcat into `agent add -`")
        }
        None if is_http(head) => {
            Some("an HTTP response with its headers; download it again without curl's -i")
        }
        None => None,
    };
    Ok(match by_start {
        None if is_dmg(input, begins_as_disk)? => {
            Some("an Apple DMG image; convert it with qemu-img or hdiutil")
        }
        None if !begins_as_disk && ends_split_zip(input)? => Some(SPLIT_ZIP),
        known => known,
    })
}

fn is_cpio(head: &[u8]) -> bool {
    let has_digits =
        |count| head.get(..count).is_some_and(|digits: &[u8]| digits.iter().all(u8::is_ascii_hexdigit));
    // The binary form has a magic of two bytes, and then a name of the length that its header gives.
    let has_name = |number: fn(&[u8], usize, usize) -> u64| {
        let name = head.get(..26).and_then(|header| head[26..].get(..number(header, 20, 2) as usize));
        matches!(name, Some([name @ .., 0]) if !name.is_empty() && name.iter().all(|&byte| byte >= b' '))
    };
    match head {
        [b'0', b'7', b'0', b'7', b'0', b'1' | b'2', ..] => has_digits(110),
        [b'0', b'7', b'0', b'7', b'0', b'7', ..] => has_digits(76),
        [0xc7, 0x71, ..] => has_name(little),
        [0x71, 0xc7, ..] => has_name(big),
        _ => false,
    }
}

/// Its magic has two bytes. Codes of 9 bits follow, and each can name only a byte or a code before it.
fn is_compress(head: &[u8]) -> bool {
    let [0x1f, 0x9d, 0x89..=0x90, codes @ ..] = head else { return false };
    let code = |index: usize| (little(codes, index * 9 / 8, 2) >> (index * 9 % 8)) as usize & 0x1ff;
    codes.len() > 40 && (0..32).all(|index| code(index) <= 256 + index)
}

fn is_http(head: &[u8]) -> bool {
    let status = [&b"HTTP/1.0 "[..], b"HTTP/1.1 ", b"HTTP/2 ", b"HTTP/3 "]
        .iter()
        .find_map(|line| head.strip_prefix(*line));
    matches!(status, Some([b'1'..=b'5', b'0'..=b'9', b'0'..=b'9', ..]))
}

/// One that is not compressed begins as a disk, but so does a disk whose last file is a DMG. Only in the
/// first does the trailer point at its property list.
fn is_dmg(input: &Input, begins_as_disk: bool) -> Result<bool> {
    let trailer = input.read_some(input.length.saturating_sub(SECTOR), SECTOR)?;
    if trailer.len() < SECTOR as usize || !trailer.starts_with(b"koly\0\0\0\x04\0\0\x02\0") {
        return Ok(false);
    }
    Ok(!begins_as_disk || input.read_some(big(&trailer, 216, 8).min(input.length), 5)? == b"<?xml")
}

/// The last part begins anywhere, and ends in a record with the part's number, counted from 0.
fn ends_split_zip(input: &Input) -> Result<bool> {
    let end = input.read_some(input.length.saturating_sub(22), 22)?;
    Ok(end.len() == 22 && end.starts_with(b"PK\x05\x06") && little(&end, 4, 2) != 0 && end.ends_with(&[0, 0]))
}
