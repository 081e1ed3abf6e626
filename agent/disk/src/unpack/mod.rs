//! Gets a disk out of standard input, a compressor or an archive, into sparse temporary files.

mod android;
mod archive;
mod choice;
mod decoder;
mod evidence;
mod legacy_lz4;
mod lookahead;
mod pieces;
mod save;
mod stream;
mod tar;
mod tar_member;
mod zip;

use std::path::Path;

use archive::Extraction;
use blockferry_model::failure::{Failure, Kind, Result};
use save::{Saved, save};
pub use stream::Stream;
use stream::trailer_warning;
use tempfile::NamedTempFile;

use crate::{Content, Declared, Input, Packing, Scope, by_magic, tidy};

/// What the user says of a packed file.
#[derive(Clone, Copy)]
pub struct Told<'a> {
    pub declared: Declared,
    /// Which of an archive's files is the disk.
    pub member: Option<&'a Path>,
}

pub struct Unpacked {
    pub input: Input,
    /// The file that `input` reads.
    pub file: NamedTempFile,
    /// What is known of that file's format.
    pub declared: Declared,
    /// Also has the files that came with it.
    pub scope: Scope,
    pub parts: Vec<NamedTempFile>,
    pub warnings: Vec<String>,
}

/// Unpacks into `directory`. A disk that is not in an archive takes the `place` of what it came from.
pub fn unpack(
    mut stream: Stream,
    place: &Path,
    told: Told,
    scope: Scope,
    directory: &Path,
) -> Result<Unpacked> {
    if stream.head()?.is_empty() {
        return Err(Kind::Usage.because(format!("{} is empty; check what was to fill it", stream.name)));
    }
    let declared = told.declared;
    match declared.content() {
        _ if declared == Declared::Raw => {}
        Some(Content::Packed(packing)) if packing.is_compression() => {
            if by_magic(stream.head()?) != declared.content() {
                return Err(declared.mismatch(&stream.name));
            }
            stream = stream.decompress(packing)?;
        }
        expected => {
            stream = stream.decompress_fully()?;
            let packing = stream.packing()?;
            let is_declared_archive = matches!(declared, Declared::RawTar | Declared::RawZip);
            if is_declared_archive && packing.map(Content::Packed) != expected {
                return Err(declared.mismatch(&stream.name));
            }
            if let Some(packing @ (Packing::Tar | Packing::Zip)) = packing {
                return from_archive(stream, packing, told, scope, directory);
            }
        }
    }
    if told.member.is_some() {
        return Err(no_archive(&stream.name));
    }
    let Saved { file, declared, warnings } = save(stream, declared.unpacked(), directory)?;
    Ok(Unpacked {
        input: Input::open(file.path())?.at(place),
        file,
        declared,
        scope,
        parts: Vec::new(),
        warnings,
    })
}

pub fn no_archive(name: &str) -> Failure {
    Kind::Usage.because(format!("{name} is not read as a tar or a zip archive; leave out --member"))
}

fn from_archive(
    mut stream: Stream,
    packing: Packing,
    told: Told,
    mut scope: Scope,
    directory: &Path,
) -> Result<Unpacked> {
    let (archive, ignored, declared) =
        (&stream.name.clone(), stream.ignored.clone(), told.declared.unpacked());
    let wanted = told.member.map(tidy);
    let mut extraction =
        Extraction { archive, declared, wanted, directory, files: Vec::new(), warnings: Vec::new() };
    match (packing, stream.file) {
        (Packing::Zip, Some(file)) => zip::extract(file, archive, &mut extraction)?,
        (Packing::Zip, None) => {
            zip::extract(save(stream, Declared::Raw, directory)?.file.as_file(), archive, &mut extraction)?
        }
        _ => tar::extract(&mut stream, &mut extraction)?,
    }
    pieces::join(&mut extraction)?;

    let Extraction { mut files, mut warnings, wanted, .. } = extraction;
    files.iter().for_each(|file| scope.admit_member(&file.name, file.saved.file.path()));
    let candidates = evidence::weigh(&files, declared, &scope)?;
    let disk = files.swap_remove(choice::the_disk(archive, &files, &candidates, wanted.as_deref())?);
    let (input, Saved { file, declared, warnings: own }) = (disk.open()?, disk.saved);
    warnings.extend(own.into_iter().chain(trailer_warning(archive, &ignored)));
    let parts = files.into_iter().map(|file| file.saved.file).collect();
    Ok(Unpacked { input, file, declared, scope, parts, warnings })
}
