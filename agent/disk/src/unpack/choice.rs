//! Decides which of an archive's files is its disk. Where the evidence leaves doubt, the user is asked.

use std::{cmp::Reverse, path::Path};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{brief, printable},
};

use super::{
    archive::Extracted,
    evidence::{Candidate, Evidence},
};

/// A file of unknown content that is smaller than this, and than a disk beside it, is not taken for another disk.
const SMALL: u64 = 1 << 20;
const MAX_LISTED: usize = 20;
/// Two of these at the top of an archive make it a root file system, whose boot images are not its disk.
const SYSTEM_DIRECTORIES: [&str; 7] = ["bin", "boot", "etc", "lib", "sbin", "usr", "var"];

pub(super) fn the_disk(
    archive: &str,
    files: &[Extracted],
    candidates: &[Candidate],
    wanted: Option<&Path>,
) -> Result<usize> {
    let listing = |kind: Kind, what: &str, advice: &str| -> Failure {
        kind.because(brief(&format!("{archive} {what}; {advice}: {}", list(files, candidates))))
    };
    if let Some(wanted) = wanted {
        let lacks = || {
            listing(
                Kind::NotFound,
                &format!("has no file {}", wanted.display()),
                "give --member one of these",
            )
        };
        return files.iter().position(|file| file.name == wanted).ok_or_else(lacks);
    }
    let ask = "if one of its files is the disk, name it with --member";
    let disks: Vec<_> =
        (0..files.len()).filter(|&index| candidates[index].evidence >= Evidence::FileSystem).collect();
    if files.is_empty() {
        Err(Kind::Usage.because(format!("{archive} holds no disk, nor any other file")))
    } else if files.iter().any(|file| file.name == Path::new("ova.xml")) {
        Err(Kind::Usage.because(format!("{archive} is a Xen XVA export; export its disk as raw or VHD")))
    } else if is_root_file_system(files, candidates) {
        Err(listing(Kind::Usage, "holds a root file system, not a disk", ask))
    } else if disks.len() > 1 {
        let names: Vec<_> = disks.iter().map(|&index| files[index].name.to_string_lossy()).collect();
        Err(listing(
            Kind::Usage,
            &format!("holds several disks ({})", names.join(", ")),
            "name one with --member",
        ))
    } else if candidates.iter().all(|candidate| candidate.evidence == Evidence::None) {
        Err(listing(Kind::Usage, "holds no disk", ask))
    } else {
        beyond_doubt(files, candidates)
            .ok_or_else(|| listing(Kind::Usage, "holds no file that is plainly its disk", ask))
    }
}

/// The file with the best evidence, unless another could as well be meant.
fn beyond_doubt(files: &[Extracted], candidates: &[Candidate]) -> Option<usize> {
    let (index, best) = candidates.iter().enumerate().max_by_key(|(_, each)| (each.evidence, each.length))?;
    let mut others = candidates.iter().enumerate().filter(|other| other.0 != index).map(|other| other.1);
    let is_appliance = files.iter().any(|file| file.has_extension(&["ovf"]));
    let is_named_as_disk = files[index].has_extension(&["img", "raw", "dd"]);
    let is_rival = |other: &Candidate| match other.evidence {
        Evidence::None => false,
        Evidence::Stray if best.evidence == Evidence::Disk => false,
        Evidence::Stray => {
            other.length > best.length || (best.evidence <= Evidence::Sectors && !is_named_as_disk)
        }
        Evidence::Unread if best.evidence >= Evidence::FileSystem => other.length > best.length,
        Evidence::Sectors | Evidence::Unread => {
            best.evidence <= Evidence::Unread || other.length >= SMALL.min(best.length)
        }
        // A disk often comes with an installer or a seed, and an installer with a small boot image.
        Evidence::Cd => {
            best.evidence == Evidence::Cd
                || (best.evidence == Evidence::FileSystem && other.length > best.length)
        }
        Evidence::FileSystem | Evidence::Disk => true,
    };
    let suffices = match best.evidence {
        _ if files.len() == 1 => true,
        Evidence::None | Evidence::Stray => false,
        Evidence::Sectors => {
            is_named_as_disk
                || is_appliance
                || (best.length >= SMALL && files[index].name.extension().is_none())
        }
        // What an appliance has in its CD drive is not its disk.
        Evidence::Cd => !is_appliance,
        Evidence::Unread | Evidence::FileSystem | Evidence::Disk => true,
    };
    (suffices && !others.any(is_rival)).then_some(index)
}

fn is_root_file_system(files: &[Extracted], candidates: &[Candidate]) -> bool {
    let has = |directory: &str, depth| {
        files.iter().any(|file| {
            file.name.parent().and_then(|parent| parent.iter().nth(depth)) == Some(directory.as_ref())
        })
    };
    // They may all lie in one directory, such as `rootfs`.
    let is_laid_out_so = (0..2)
        .any(|depth| SYSTEM_DIRECTORIES.into_iter().filter(|directory| has(directory, depth)).count() >= 2);
    // A machine's backup also has `etc` and `var`, but nothing in them besides text and disks.
    is_laid_out_so
        && candidates.iter().any(|candidate| !matches!(candidate.evidence, Evidence::None | Evidence::Disk))
}

/// The likeliest first.
fn list(files: &[Extracted], candidates: &[Candidate]) -> String {
    let mut all: Vec<_> = files.iter().zip(candidates).collect();
    all.sort_by_key(|(_, candidate)| Reverse((candidate.evidence, candidate.length)));
    let entry = |(file, candidate): &(&Extracted, &Candidate)| {
        format!("{} ({} bytes)", printable(&file.name.to_string_lossy()), candidate.length)
    };
    let listed = all.iter().take(MAX_LISTED).map(entry).collect::<Vec<_>>().join(", ");
    if all.len() > MAX_LISTED { format!("{listed} and {} more", all.len() - MAX_LISTED) } else { listed }
}
