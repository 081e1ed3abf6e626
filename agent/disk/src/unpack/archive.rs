//! Keeps the files of an archive. No file is made under a name that the archive chose.

use std::{
    io::Read,
    path::{Path, PathBuf},
};

use blockferry_model::failure::{Kind, Result};

use super::{
    save::{Saved, save},
    stream::Stream,
};
use crate::{Declared, Input, tidy};

/// Each is an open file.
const MAX_MEMBERS: usize = 500;

pub(super) struct Extracted {
    pub(super) name: PathBuf,
    pub(super) saved: Saved,
}

impl Extracted {
    pub(super) fn open(&self) -> Result<Input> {
        Ok(Input::open(self.saved.file.path())?.at(&self.name))
    }

    pub(super) fn has_extension(&self, known: &[&str]) -> bool {
        self.name.extension().is_some_and(|own| known.iter().any(|known| own.eq_ignore_ascii_case(known)))
    }
}

pub(super) struct Extraction<'a> {
    pub(super) archive: &'a str,
    /// Of the disk.
    pub(super) declared: Declared,
    /// The file that the user says is the disk.
    pub(super) wanted: Option<PathBuf>,
    pub(super) directory: &'a Path,
    pub(super) files: Vec<Extracted>,
    pub(super) warnings: Vec<String>,
}

impl Extraction<'_> {
    pub(super) fn take(&mut self, name: &Path, content: impl Read) -> Result<()> {
        let name = tidy(name);
        let whole = as_piece(&name).map(|(whole, _)| whole);
        let is_wanted = self.wanted.as_ref() == Some(whole.as_ref().unwrap_or(&name));
        // As when it is unpacked, a later file replaces an earlier one of its name.
        self.files.retain(|file| file.name != name);
        if is_mac_metadata(&name) && !is_wanted {
            return Ok(());
        }
        if self.files.len() >= MAX_MEMBERS {
            if self.wanted.is_none() || (is_wanted && self.files.len() >= 2 * MAX_MEMBERS) {
                return Err(Kind::Usage.because(format!(
                    "{} has over {MAX_MEMBERS} files, as a root file system does; if one is a disk, name it with --member",
                    self.archive
                )));
            }
            if !is_wanted {
                return Ok(());
            }
        }
        // Pieces are compressed as one. What is not the disk need not even be sound.
        let as_it_is = whole.is_some() || (self.wanted.is_some() && !is_wanted);
        self.keep(name, content, if as_it_is { Declared::Raw } else { self.declared })
    }

    pub(super) fn keep(&mut self, name: PathBuf, content: impl Read, declared: Declared) -> Result<()> {
        let content = Stream::new(content, self.archive);
        let content = if declared == Declared::Raw { content } else { content.decompress_fully()? };
        self.files.push(Extracted { name, saved: save(content, declared, self.directory)? });
        Ok(())
    }
}

/// macOS stores each file's attributes in another, named like it.
fn is_mac_metadata(name: &Path) -> bool {
    name.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"._"))
}

/// If this names a piece of a file that an OVA has cut up: the name of the whole, and the piece's number.
pub(super) fn as_piece(name: &Path) -> Option<(PathBuf, usize)> {
    let digits =
        name.extension()?.to_str().filter(|digits| digits.len() == 9 && digits.starts_with("00000"))?;
    Some((name.with_extension(""), digits.parse().ok()?))
}
