//! What can be seen of an image's file without reading it.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_disk::{Format, Stamp, file};
use blockferry_host::durable::parent;
use blockferry_model::failure::{Failure, Kind, OnFile};

use crate::{
    directory::Directory,
    records::{ImageFile, Record},
};

#[derive(Debug, PartialEq)]
pub(crate) enum Sight {
    /// It is as it was when its content was last proved.
    Unchanged,
    /// Nothing but its owner, mode or links seems to have changed.
    Touched,
    Changed,
    /// Its directory is there, and it is not.
    Gone,
    /// It could not be looked at, which says nothing about it.
    Unseen(Failure),
}

/// Looks at the files that records name.
pub struct Files {
    pub(crate) directory: Arc<Directory>,
}

impl Files {
    pub(crate) fn look_at(&self, file: &ImageFile) -> Sight {
        let path = self.locate(file);
        // The library's own storage is local, and is asked after too often to pay for a deadline.
        let own = if file.is_owned() { path.metadata() } else { file::metadata(&path) };
        let now = match own {
            Ok(metadata) => Stamp::from(&metadata).with_files(&file.form.parts),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error).on("read", &path),
            Err(_) if is_same_directory(parent(&path), file.directory) => return Sight::Gone,
            Err(_) => Err(Kind::Unreachable.because(format!(
                "{} is missing, and so is the directory that it was in; bring that back, or `agent remove` the image",
                path.display()
            ))),
        };
        match (file.stamp, now) {
            (_, Err(failure)) => Sight::Unseen(failure),
            (Some(then), Ok(now)) if now == then => Sight::Unchanged,
            (Some(then), Ok(now)) if now.shows_no_write_since(then) => Sight::Touched,
            _ if file.writes.is_some() && file.writes == Stamp::writes_to(&path, &file.form.parts) => {
                Sight::Touched
            }
            _ => Sight::Changed,
        }
    }

    /// Whether the library's own file of an image cannot be looked at. To forget the image then would orphan it.
    pub fn is_out_of_sight(&self, record: &Record) -> bool {
        record.files.iter().any(|file| file.is_owned() && matches!(self.look_at(file), Sight::Unseen(_)))
    }

    pub(crate) fn sound_file<'a>(&self, record: &'a Record) -> Option<&'a ImageFile> {
        // A raw file is the quickest to read, and the only kind that can share its storage.
        let raw_first = [true, false]
            .map(|raw| record.files.iter().filter(move |file| (file.form.format == Format::Raw) == raw));
        raw_first.into_iter().flatten().find(|file| self.is_sound(file))
    }

    pub(crate) fn has_own_file(&self, record: &Record) -> bool {
        record.files.iter().any(|file| file.is_owned() && self.is_sound(file))
    }

    pub fn locate(&self, file: &ImageFile) -> PathBuf {
        self.directory.root().join(&file.path)
    }

    pub(crate) fn is_sound(&self, file: &ImageFile) -> bool {
        !file.spoiled && self.look_at(file) == Sight::Unchanged
    }
}

/// A mount that is away leaves another directory in its place, and as a rule an empty one.
fn is_same_directory(directory: &Path, inode: Option<u64>) -> bool {
    match inode {
        Some(inode) => file::metadata(directory).is_ok_and(|metadata| metadata.ino() == inode),
        None => fs::read_dir(directory).is_ok_and(|mut entries| entries.next().is_some()),
    }
}
