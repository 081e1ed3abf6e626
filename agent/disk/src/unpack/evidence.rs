//! What speaks for each of an archive's files being its disk.

use blockferry_model::failure::Result;

use super::archive::Extracted;
use crate as disk;
use crate::{
    Content, Contents, Declared, FileSystemKind, Format, Input, Recognition, SECTOR, Scope, recognise,
};

const MAX_TEXT: u64 = 1 << 20;
/// A machine's firmware, settings and state, and signatures. Some of these look like disks: a `.vmgs` is a VHD.
const COMPANIONS: [&str; 14] = [
    "nvram", "fd", "flp", "vmcx", "vmrs", "vmgs", "vmem", "vmsn", "vmss", "sig", "sign", "gpg", "p7s", "cert",
];

/// From the weakest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Evidence {
    /// Text, a companion, or a file that another disk reads.
    None,
    /// Binary data that is a program, or not whole sectors.
    Stray,
    /// Whole sectors of something unknown, or the start of a disk that is longer than the file.
    Sectors,
    /// An archive or a container that may hold the disk.
    Unread,
    Cd,
    /// With no partition table.
    FileSystem,
    /// A partition table, or a format that only disks are kept in.
    Disk,
}

pub(super) struct Candidate {
    pub(super) evidence: Evidence,
    pub(super) length: u64,
}

pub(super) fn weigh(files: &[Extracted], declared: Declared, scope: &Scope) -> Result<Vec<Candidate>> {
    let (mut candidates, mut parts, mut as_declared) = (Vec::new(), Vec::new(), Vec::new());
    for file in files {
        let input = file.open()?;
        let verdict = recognise(&input)?;
        if let Recognition::Read(Content::Disk(format)) = verdict
            && file.saved.declared != Declared::Raw
        {
            parts.extend(disk::parts(&input, format, scope).into_iter().map(|part| part.path));
        }
        as_declared.push(
            declared != Declared::Raw && declared.content().map(Recognition::Read).as_ref() == Some(&verdict),
        );
        candidates.push(Candidate { evidence: evidence(file, &input, &verdict)?, length: input.length });
    }
    for (index, file) in files.iter().enumerate() {
        let is_other_format = as_declared.contains(&true) && !as_declared[index];
        if is_other_format || parts.iter().any(|part| part == file.saved.file.path()) {
            candidates[index].evidence = Evidence::None;
        }
    }
    Ok(candidates)
}

fn evidence(file: &Extracted, input: &Input, verdict: &Recognition) -> Result<Evidence> {
    match verdict {
        _ if file.has_extension(&COMPANIONS) => return Ok(Evidence::None),
        Recognition::Text(_) => return Ok(Evidence::None),
        Recognition::Unread(_) | Recognition::Read(Content::Packed(_)) => return Ok(Evidence::Unread),
        Recognition::Read(Content::Disk(Format::Raw)) => {}
        Recognition::Read(_) | Recognition::Ambiguous(_) => return Ok(Evidence::Disk),
    }
    let found = Contents::of(input)?;
    let is_whole = found.overrun().is_none();
    Ok(match found.outermost() {
        Some(FileSystemKind::Iso9660 | FileSystemKind::Udf) => Evidence::Cd,
        _ if is_whole && found.is_partitioned() => Evidence::Disk,
        Some(_) if is_whole => Evidence::FileSystem,
        _ if !found.is_blank() => Evidence::Sectors,
        _ if file.has_extension(&["iso"]) => Evidence::None,
        _ if input.length <= MAX_TEXT && !input.read_some(0, MAX_TEXT)?.contains(&0) => Evidence::None,
        _ if input.length.is_multiple_of(SECTOR) && input.read_some(0, 4)? != b"\x7fELF" => Evidence::Sectors,
        _ => Evidence::Stray,
    })
}
