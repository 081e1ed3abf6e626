//! What is stored about one image. Its fields are those of `records/UUID.json`.

use std::{
    collections::{BTreeMap, BTreeSet},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use blockferry_disk::{
    Form, Stamp,
    file::{self, Writers, stored_path},
};
use blockferry_host::durable::parent;
use blockferry_model::{
    ids::ImageId,
    image::Description,
    names::TagName,
    runs::{Place, Runs},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Record {
    #[serde(flatten)]
    pub description: Description,
    /// When it was last added or delivered.
    pub added: Timestamp,
    pub files: Vec<ImageFile>,
    pub staging: Option<Staging>,
    pub pinned: bool,
    /// The site's `--on-available` command has accepted it.
    pub handed_over: bool,
    /// It has no bytes and was added without `--format`, so it is probably what a failed build left. No tag may name it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub unmeant: bool,
    /// The tags under which it came from a depot, and when each last did. With no tracker, pruning goes by these.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub taken_as: BTreeMap<TagName, Timestamp>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ImageFile {
    /// Relative to the library if the library made the file, and only then may it delete it.
    #[serde(with = "stored_path")]
    pub(crate) path: PathBuf,
    #[serde(flatten)]
    pub(crate) form: Form,
    /// As it was when its content was last proved. None while it is being given its name.
    pub(crate) stamp: Option<Stamp>,
    /// Reading it has shown that it no longer is the image.
    pub(crate) spoiled: bool,
    /// The inode of its directory, which tells a file that was deleted from one whose mount is away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) directory: Option<u64>,
    /// Nothing could write to it while its content was last proved, so its stamp shows any write since.
    #[serde(default)]
    pub(crate) at_rest: bool,
    /// As [`Stamp::writes_to`] gave it for the file and its parts, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) writes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Staging {
    pub(crate) recipe: Uuid,
    /// The files that the recipe reads.
    pub needs: BTreeSet<Stored>,
    pub(crate) spoiled: bool,
}

/// A file that holds blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stored {
    Image(ImageId),
    ClusterImage(Uuid),
}

/// Says in which file, and where, each block of an image lies.
pub type Recipe = Runs<Place<Stored>>;

impl ImageFile {
    /// For a file that has just been read at `place`.
    pub(crate) fn proved(path: PathBuf, place: &Path, form: Form, stamp: Stamp, writers: &Writers) -> Self {
        let (directory, writes) = (directory_of(place), Stamp::writes_to(place, &form.parts));
        Self {
            path,
            form,
            stamp: Some(stamp),
            spoiled: false,
            directory,
            at_rest: writers.are_ruled_out(),
            writes,
        }
    }

    pub fn is_owned(&self) -> bool {
        self.path.is_relative()
    }
}

impl Record {
    pub fn needs(&self, file: Stored) -> bool {
        self.staging.as_ref().is_some_and(|staging| staging.needs.contains(&file))
    }
}

/// The inode of the directory that a file is in.
pub(crate) fn directory_of(path: &Path) -> Option<u64> {
    file::metadata(parent(path)).ok().map(|metadata| metadata.ino())
}
