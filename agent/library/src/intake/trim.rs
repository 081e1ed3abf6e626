//! Takes a disk in without what its guest has freed.
//!
//! The result is always a raw file of the library's own. So nothing that reads it later needs to know of trimming, or to
//! judge a file system as this release did.

use blockferry_disk as disk;
use blockferry_disk::{Disk, Form, Input, RawDisk, Scope, Trim};
use blockferry_model::{
    failure::{Failure, OnFile, Result},
    image::Description,
    manifest::Seal,
};
use tempfile::NamedTempFile;

use crate::{
    added_paths::AddedPath,
    intake::{Added, Intake},
    scan::{
        Scanned,
        reading::{Reading, read_disk},
        scan,
    },
};

impl Intake {
    pub(super) fn add_trimmed(
        &self,
        input: Input,
        form: &Form,
        earlier: AddedPath,
        description: Description,
        scanned: &Scanned,
    ) -> Result<Added> {
        if let Some(image) = self.image_trimmed_from(&input, &earlier)? {
            return self.add_again(image, description);
        }
        let (path, name, scope) =
            (input.path.clone(), input.name(), Scope::around(Some(&input), &form.allowed));
        self.added_paths.remember(&path, earlier)?;
        let disk = disk::admit(input, form.format, &scope)?;
        // The maps and the data must be of one state of the disk.
        let copy =
            || Trim::of(&*disk).and_then(|trim| Ok((self.copy_in(&*disk, &trim)?, trim.warnings(&name))));
        let Reading { result: (file, mut warnings), stamp, writers } = read_disk(&*disk, &path, copy)?;
        let added = self.add_own(file, description, None, scanned)?;
        // A file that gave warnings is not remembered, so that the next `add` warns again.
        let is_final = writers.are_ruled_out() && disk.parts().is_empty() && warnings.is_empty();
        let trimmed = is_final.then_some((stamp, added.image));
        self.added_paths.remember(&path, AddedPath { trimmed, ..self.added_paths.get(&path, None)? })?;
        warnings.extend(writers.warnings);
        Ok(Added { warnings, ..added })
    }

    /// As [`Self::add_own`]. The seal is that of the file before it is trimmed.
    pub(super) fn add_own_trimmed(
        &self,
        file: NamedTempFile,
        name: &str,
        description: Description,
        sealed: Option<(Seal, Failure)>,
        scanned: &Scanned,
    ) -> Result<Added> {
        if let Some((seal, failure)) = sealed
            && scan(&RawDisk::open(file.path())?, &self.manifests.scratch(), &Scanned::default())?.seal
                != seal
        {
            return Err(failure);
        }
        let warnings = in_place(&file)?.warnings(name);
        Ok(Added { warnings, ..self.add_own(file, description, None, scanned)? })
    }
}

/// Trims a raw file that the library has just written.
pub(super) fn in_place(file: &NamedTempFile) -> Result<Trim> {
    let trim = Trim::of(&RawDisk::open(file.path())? as &dyn Disk)?;
    trim.apply_to_file(file.as_file()).on("write", file.path()).map(|()| trim)
}
