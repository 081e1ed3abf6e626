//! Takes the files out of a tar or an OVA, and finds the one disk among them.

use std::{io, path::Path};

use blockferry_common::{
    durable,
    failure::{Kind, Result},
};
use tempfile::NamedTempFile;

use super::{
    Unpacked,
    member::Member,
    stream::{Stream, failure},
};
use crate::disk::{self, Content, Declared, HEAD, Input, Scope, by_head};

/// Each is an open file.
const MAX_MEMBERS: usize = 500;
const MAX_TEXT: u64 = 1 << 20;
/// What appliances carry beside their disk that is not text.
const COMPANIONS: [&str; 4] = ["iso", "nvram", "fd", "flp"];

/// No file is made under a name that the archive chose.
pub(super) fn unpack(
    stream: Stream,
    declared: Declared,
    mut scope: Scope,
    directory: &Path,
) -> Result<Unpacked> {
    let name = stream.name;
    let failed = |error: io::Error| {
        // The tar crate has no kind of error for an archive that ends early.
        let cut = ["entire block", "unexpected EOF"].iter().any(|words| error.to_string().contains(words));
        failure(&name, if cut { io::ErrorKind::UnexpectedEof.into() } else { error })
    };
    let mut archive = tar::Archive::new(stream.bytes);
    let mut files: Vec<(Input, NamedTempFile)> = Vec::new();
    for entry in archive.entries().map_err(failed)? {
        let entry = entry.map_err(failed)?;
        let kind = entry.header().entry_type();
        if !kind.is_file() && !kind.is_gnu_sparse() && !kind.is_contiguous() {
            continue;
        }
        if files.len() == MAX_MEMBERS {
            return Err(Kind::Usage
                .because(format!("{name} has over {MAX_MEMBERS} files; unpack it, and add the disk")));
        }
        let member = Member::new(entry).map_err(failed)?;
        let (place, file) = (member.name.clone(), durable::temporary(directory, 0o666)?);
        let content = Stream::new(member, &name);
        let content = if declared == Declared::Raw { content } else { content.decompress_fully()? };
        content.save(file.as_file(), file.path())?;
        scope.admit_member(&place, file.path());
        files.push((Input::open(file.path())?.at(place), file));
    }
    // The checksum of the compression comes last.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map_err(failed)?;
    let inputs: Vec<_> = files.iter().map(|file| &file.0).collect();
    let (input, file) = files.swap_remove(the_disk(&name, &inputs, declared, &scope)?);
    Ok(Unpacked { input, file, scope, parts: files.into_iter().map(|file| file.1).collect() })
}

fn the_disk(archive: &str, files: &[&Input], declared: Declared, scope: &Scope) -> Result<usize> {
    let (mut disks, mut parts) = (Vec::new(), Vec::new());
    for (index, file) in files.iter().enumerate() {
        let content = by_head(&file.read_some(0, HEAD)?);
        if let Some(Content::Disk(format)) = content.filter(|_| declared != Declared::Raw) {
            parts.extend(disk::parts(file, format, scope).into_iter().map(|part| part.path));
        }
        if content.is_some() || (!is_text(file)? && (files.len() == 1 || may_be_raw_disk(file))) {
            disks.push(index);
        }
    }
    disks.retain(|&index| !parts.contains(&files[index].path));
    let names = || disks.iter().map(|&index| files[index].name()).collect::<Vec<_>>().join(", ");
    match disks[..] {
        [disk] => Ok(disk),
        [] => Err(Kind::Usage.because(format!("{archive} holds no disk"))),
        _ => Err(Kind::Usage
            .because(format!("{archive} holds several disks ({}); unpack it, and add each", names()))),
    }
}

fn is_text(file: &Input) -> Result<bool> {
    Ok(file.length <= MAX_TEXT && !file.read_some(0, MAX_TEXT)?.contains(&0))
}

fn may_be_raw_disk(file: &Input) -> bool {
    let extension = file.place.extension().unwrap_or_default();
    file.length.is_multiple_of(disk::SECTOR)
        && !COMPANIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
}
