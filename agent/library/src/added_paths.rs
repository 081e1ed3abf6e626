//! What the library remembers about the paths that it was given, apart from any image.
//!
//! A declared format has to outlast the image that the file was: it matters most after a guest has written
//! to its disk.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use blockferry_disk::{Declared, Stamp, file, file::stored_path::StoredPath};
use blockferry_host::durable;
use blockferry_model::{failure::Result, ids::ImageId};
use serde::{Deserialize, Serialize};

use crate::{
    directory::{Directory, stored},
    locks::{Locks, Purpose},
    records::{Editor, Record},
};

const FILE: &str = "origins.json";

#[derive(Default, Serialize, Deserialize)]
struct Listing {
    paths: BTreeMap<StoredPath, AddedPath>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct AddedPath {
    pub(crate) declared: Declared,
    /// The image that the file was unpacked or copied to when it had this stamp.
    pub(crate) unpacked: Option<(Stamp, ImageId)>,
    /// Nothing could write to it meanwhile, so that stamp shows any write since.
    #[serde(default)]
    pub(crate) at_rest: bool,
    /// The image that the file was trimmed to when it had this stamp, and was at rest. It has a field of its own, so
    /// that a release that knows nothing of trimming never takes it for the file's image.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) trimmed: Option<(Stamp, ImageId)>,
}

/// Keeps `origins.json`.
pub(crate) struct AddedPaths {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
}

impl AddedPaths {
    /// What is known of `path`, given what the user now declares it to be.
    pub(crate) fn get(&self, path: &Path, declared: Option<Declared>) -> Result<AddedPath> {
        // A delivered disk is raw, whatever its guest wrote into it.
        let declared = declared.or(self.directory.is_own_path(path).then_some(Declared::Raw));
        let known = self.listing()?.paths.remove(&StoredPath(path.into())).unwrap_or_default();
        Ok(declared
            .filter(|&declared| declared != known.declared)
            .map_or(known, |declared| AddedPath { declared, ..AddedPath::default() }))
    }

    pub(crate) fn remember(&self, path: &Path, earlier: AddedPath) -> Result<()> {
        if self.listing()?.paths.remove(&StoredPath(path.into())).unwrap_or_default() == earlier {
            return Ok(());
        }
        let (_records, mut listing) = (self.locks.exclusive(Purpose::Records)?, self.listing()?);
        listing.paths.insert(StoredPath(path.into()), earlier);
        self.write("add.origin", listing)
    }

    /// Forgets the images that the library no longer holds.
    pub(crate) fn sweep(&self, held: &BTreeMap<ImageId, Arc<Record>>, _records: &Editor) -> Result<()> {
        let mut listing = self.listing()?;
        let forgotten = (listing.paths.values_mut())
            .flat_map(|earlier| [&mut earlier.unpacked, &mut earlier.trimmed])
            .filter_map(|made| made.take_if(|(_, image)| !held.contains_key(image)))
            .count();
        if forgotten == 0 { Ok(()) } else { self.write("sweep.origin", listing) }
    }

    fn write(&self, step: &str, mut listing: Listing) -> Result<()> {
        listing.paths.retain(|path, earlier| {
            earlier.declared != Declared::Auto
                || (earlier.unpacked.or(earlier.trimmed).is_some() && !is_gone(&path.0))
        });
        let file = self.directory.root().join(FILE);
        if listing.paths.is_empty() {
            durable::remove(step, &file)
        } else {
            self.directory.write_json(step, &file, &listing)
        }
    }

    pub(crate) fn remember_image(
        &self,
        path: &Path,
        stamp: Stamp,
        image: ImageId,
        at_rest: bool,
    ) -> Result<()> {
        self.remember(path, AddedPath { unpacked: Some((stamp, image)), at_rest, ..self.get(path, None)? })
    }

    fn listing(&self) -> Result<Listing> {
        Ok(stored::read_json(&self.directory.root().join(FILE))?.unwrap_or_default())
    }
}

fn is_gone(path: &Path) -> bool {
    file::metadata(path).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
}
