//! Tells whether overwriting a path would cost the library an image.

use std::{
    fs,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
};

use blockferry_library::{Library, Record, scan::Scanned};
use blockferry_model::{failure::Result, holding::Holding};
use rustix::fs::{major, minor};

/// `path` is canonical. It may have become something else since it was added, as a loop device does that is attached
/// anew. With `reread`, that is found out by reading it, since a new stamp alone does not say that the image is gone.
pub(super) fn is_needed(library: &Library, path: &Path, reread: bool) -> Result<bool> {
    let paths = Vec::from_iter([Some(path.into()), file_under_loop(path)].into_iter().flatten());
    if paths.iter().any(|path| path.starts_with(library.root()) || library.directory.is_own_path(path)) {
        return Ok(true);
    }
    let reads = |record: &Record| {
        record.files.iter().any(|file| paths.iter().any(|path| library.needs.reads(file, path)))
    };
    let inventory = library.records.inventory()?;
    for (&image, record) in inventory.records.iter().filter(|(_, record)| reads(record)) {
        let is_sound = record.files.len() == 1
            && matches!(inventory.holdings.get(&image), Some(Holding::Available { .. }));
        if is_sound {
            return Ok(true);
        }
        if !reread {
            continue;
        }
        library.checks.verify_files(image, &Scanned::default())?;
        library.checks.withdraw_spoiled(image)?;
        if library.records.get(image)?.is_some_and(|record| reads(&record)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What a write to a loop device really changes.
fn file_under_loop(device: &Path) -> Option<PathBuf> {
    let number = device.metadata().ok().filter(|metadata| metadata.file_type().is_block_device())?.rdev();
    let directory = PathBuf::from(format!("/sys/dev/block/{}:{}", major(number), minor(number)));
    // A partition's directory lies in that of its device.
    let name = ["loop", "../loop"]
        .iter()
        .find_map(|attributes| fs::read_to_string(directory.join(attributes).join("backing_file")).ok())?;
    Path::new(name.trim_end_matches('\n')).canonicalize().ok()
}
