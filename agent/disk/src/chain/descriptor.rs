//! The text that describes a VMDK disk.

use encoding_rs::{Encoding, WINDOWS_1252};

use crate::SECTOR;

pub(super) struct Descriptor(String);

#[derive(Debug, PartialEq, Eq)]
pub(super) struct ExtentLine<'a> {
    pub(super) sectors: u64,
    pub(super) storage: Storage<'a>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Storage<'a> {
    Zeros,
    Flat { name: &'a str, first_sector: u64 },
    Sparse { name: &'a str },
}

impl Descriptor {
    pub(super) fn new(bytes: &[u8]) -> Self {
        let text = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
        let lines = |text: &str| Self(text.replace('\r', "\n"));
        // An editor saves UTF-8 whatever the descriptor declares, and other encodings are hardly ever valid as that.
        str::from_utf8(text).map(lines).unwrap_or_else(|_| {
            let keys = lines(&String::from_utf8_lossy(text));
            let declared = keys
                .value("encoding")
                .and_then(|label| Encoding::for_label(label.trim_end_matches("-2000").as_bytes()));
            lines(&declared.unwrap_or(WINDOWS_1252).decode(text).0)
        })
    }

    pub(super) fn value(&self, key: &str) -> Option<&str> {
        let mut pairs = self.0.lines().filter_map(|line| line.split_once('='));
        pairs.find(|pair| pair.0.trim().eq_ignore_ascii_case(key)).map(|pair| pair.1.trim().trim_matches('"'))
    }

    /// A content id, by which an overlay knows that its parent is as it was.
    pub(super) fn content_id(&self, key: &str) -> Option<u32> {
        u32::from_str_radix(self.value(key)?, 16).ok()
    }

    /// VirtualBox links a snapshot to its parent by a uuid alone, which is all zeros in any other disk.
    pub(super) fn has_virtualbox_parent(&self) -> bool {
        self.value("ddb.uuid.parent")
            .is_some_and(|uuid| uuid.contains(|digit: char| digit.is_ascii_hexdigit() && digit != '0'))
    }

    /// The extents in order, or the first line that cannot be read. Skipping one would shift the rest.
    pub(super) fn extents(&self) -> Result<Vec<ExtentLine<'_>>, &str> {
        let is_extent = |line: &&str| {
            let access = line.split_whitespace().next().unwrap_or_default();
            ["RW", "RDONLY", "NOACCESS"].iter().any(|known| access.eq_ignore_ascii_case(known))
        };
        self.0.lines().map(str::trim).filter(is_extent).map(|line| extent(line).ok_or(line)).collect()
    }
}

fn extent(line: &str) -> Option<ExtentLine<'_>> {
    let sectors = |text: &str| text.parse().ok().filter(|&sectors| sectors < i64::MAX as u64 / SECTOR);
    let mut quoted = line.splitn(3, '"');
    let (words, name, offset) = (quoted.next()?, quoted.next(), quoted.next().map(str::trim));
    let [_, count, kind] = words.split_whitespace().collect::<Vec<_>>()[..] else { return None };
    let storage = match (kind, name, offset) {
        ("ZERO", None, None) => Storage::Zeros,
        ("FLAT" | "VMFS", Some(name), Some("")) => Storage::Flat { name, first_sector: 0 },
        ("FLAT" | "VMFS", Some(name), Some(offset)) => Storage::Flat { name, first_sector: sectors(offset)? },
        ("SPARSE", Some(name), Some("")) => Storage::Sparse { name },
        _ => return None,
    };
    Some(ExtentLine { sectors: sectors(count)?, storage })
}
