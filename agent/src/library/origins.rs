//! What the library remembers about the paths that it was given, apart from any image.
//!
//! A declared format has to outlast the image that the file was: it matters most after a guest has written
//! to its disk.

use std::{collections::BTreeMap, path::Path};

use blockferry_host::durable;
use blockferry_model::{failure::Result, ids::ImageId};
use serde::{Deserialize, Serialize};

use super::{Library, Purpose, Record, records::Records, stored};
use crate::{
    disk::{Declared, Stamp},
    file::{self, stored_path::StoredPath},
};

const FILE: &str = "origins.json";

#[derive(Default, Serialize, Deserialize)]
struct Origins {
    paths: BTreeMap<StoredPath, Origin>,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Origin {
    pub(super) declared: Declared,
    /// The image that the file was unpacked or copied to when it had this stamp.
    pub(super) unpacked: Option<(Stamp, ImageId)>,
    /// Nothing could write to it meanwhile, so that stamp shows any write since.
    #[serde(default)]
    pub(super) at_rest: bool,
}

impl Library {
    /// What is known of `path`, given what the user now declares it to be.
    pub(super) fn origin(&self, path: &Path, declared: Option<Declared>) -> Result<Origin> {
        // A delivered disk is raw, whatever its guest wrote into it.
        let declared = declared.or(self.is_own_path(path).then_some(Declared::Raw));
        let known = self.origins()?.paths.remove(&StoredPath(path.into())).unwrap_or_default();
        Ok(declared
            .filter(|&declared| declared != known.declared)
            .map_or(known, |declared| Origin { declared, ..Origin::default() }))
    }

    pub(super) fn remember(&self, path: &Path, origin: Origin) -> Result<()> {
        if self.origins()?.paths.remove(&StoredPath(path.into())).unwrap_or_default() == origin {
            return Ok(());
        }
        let (_records, mut origins) = (self.lock(Purpose::Records)?, self.origins()?);
        origins.paths.insert(StoredPath(path.into()), origin);
        self.write_origins("add.origin", origins)
    }

    /// Forgets the images that the library no longer holds.
    pub(super) fn sweep_origins(&self, held: &BTreeMap<ImageId, Record>, _records: &Records) -> Result<()> {
        let mut origins = self.origins()?;
        let forgotten = (origins.paths.values_mut())
            .filter_map(|origin| origin.unpacked.take_if(|(_, image)| !held.contains_key(image)))
            .count();
        if forgotten == 0 { Ok(()) } else { self.write_origins("sweep.origin", origins) }
    }

    fn write_origins(&self, step: &str, mut origins: Origins) -> Result<()> {
        origins.paths.retain(|path, origin| {
            origin.declared != Declared::Auto || (origin.unpacked.is_some() && !is_gone(&path.0))
        });
        let file = self.root.join(FILE);
        if origins.paths.is_empty() {
            durable::remove(step, &file)
        } else {
            self.write_json(step, &file, &origins)
        }
    }

    pub(super) fn remember_image(
        &self,
        path: &Path,
        stamp: Stamp,
        image: ImageId,
        at_rest: bool,
    ) -> Result<()> {
        self.remember(path, Origin { unpacked: Some((stamp, image)), at_rest, ..self.origin(path, None)? })
    }

    fn origins(&self) -> Result<Origins> {
        Ok(stored::read_json(&self.root.join(FILE))?.unwrap_or_default())
    }
}

fn is_gone(path: &Path) -> bool {
    file::metadata(path).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound)
}
