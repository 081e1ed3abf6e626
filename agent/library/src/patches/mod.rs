//! Keeps the patches that this site has made, so that a retry or the next destination need not make them again.
//!
//! Any of it may be lost or damaged at no cost but time, so nothing here is synced.

mod log;
mod scratch;

use std::{
    cmp::Reverse,
    fs::{self, File},
    os::unix::fs::OpenOptionsExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use blockferry_host::{durable::absent_is_none, space::free_bytes};
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
};
pub use log::PatchLog;
use rustix::fs::OFlags;
pub use scratch::ScratchFile;

use crate::{
    directory::{Directory, Folder},
    manifest::Manifests,
};

/// Ends the name of each file, and changes with its format. Files with another are left alone.
const VERSION: &str = ".v1";
/// Since it was last used.
const KEEP_FOR: Duration = Duration::from_secs(24 * 60 * 60);
const MOST_BYTES: u64 = 2 << 30;
/// Nothing is written here that would leave less free.
const LEAST_FREE: u64 = 256 << 20;

pub struct Patches {
    pub(crate) directory: Arc<Directory>,
    pub(crate) manifests: Arc<Manifests>,
}

impl Patches {
    /// The patch of `image` that `key` stands for, as far as it has been made.
    pub fn open(&self, image: ImageId, key: [u8; 16]) -> Result<PatchLog> {
        let folder = self.directory.folder(Folder::Patches);
        self.directory.make_directory(&folder).on("create", &folder)?;
        self.sweep(|_| true)?;
        let path = folder.join(format!("{image}_{:032x}{VERSION}", u128::from_be_bytes(key)));
        let opened = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .custom_flags(OFlags::NOFOLLOW.bits() as i32)
            .open(&path);
        let file = opened.on("write", &path)?;
        self.directory.ownership.give(&file);
        file.set_modified(SystemTime::now()).on("write", &path)?;
        Ok(PatchLog::new(file, folder))
    }

    /// A file with no name for a patch that is arriving, if there are so many `bytes` to spare.
    pub fn spool(&self, bytes: u64) -> Option<File> {
        let folder = self.manifests.scratch();
        free_bytes(&folder).ok().filter(|&free| free > LEAST_FREE + bytes)?;
        tempfile::tempfile_in(folder).ok()
    }

    pub fn scratch(&self) -> ScratchFile {
        ScratchFile::within(self.manifests.scratch())
    }

    /// Deletes the patches of images that are not to be kept, and those that are old or too many. One that is in use
    /// lasts for as long as it is open.
    pub fn sweep(&self, keep: impl Fn(ImageId) -> bool) -> Result<()> {
        let folder = self.directory.folder(Folder::Patches);
        let entries =
            absent_is_none(fs::read_dir(&folder)).on("read", &folder)?.into_iter().flatten().flatten();
        let describe = |entry: fs::DirEntry| -> Option<(SystemTime, u64, ImageId, PathBuf)> {
            let image = entry.file_name().to_str()?.strip_suffix(VERSION)?.split_once('_')?.0.parse().ok()?;
            let metadata = entry.metadata().ok()?;
            Some((metadata.modified().ok()?, metadata.len(), image, entry.path()))
        };
        let (mut patches, mut total) = (Vec::from_iter(entries.filter_map(describe)), 0);
        patches.sort_unstable_by_key(|patch| Reverse(patch.0));
        for (used, bytes, image, path) in patches {
            if keep(image) && used.elapsed().unwrap_or_default() < KEEP_FOR && total + bytes <= MOST_BYTES {
                total += bytes;
            } else {
                absent_is_none(fs::remove_file(&path)).on("remove", &path)?;
            }
        }
        Ok(())
    }
}
