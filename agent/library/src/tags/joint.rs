//! Moves the links of a release that has several disks, in one step.

use std::{
    fs, io,
    os::unix::fs::{MetadataExt, chown, symlink},
    path::{Path, PathBuf},
};

use blockferry_host::{durable, fault};
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};
use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::{Tags, set_date};
use crate::directory::Folder;

impl Tags {
    /// False, with nothing moved, unless all the images are available.
    pub(super) fn follow_together(
        &self,
        members: &[(&TagName, ImageId)],
        set_at: Timestamp,
        is_proven: bool,
    ) -> Result<bool> {
        let mut due = Vec::new();
        for &(tag, image) in members {
            let record = self.records.get(image).ok().flatten();
            let Some(file) = record.as_ref().and_then(|record| self.files.sound_file(record)) else {
                return Ok(false);
            };
            let target = self.link_target(file);
            let is_due = self
                .link(tag)?
                .is_none_or(|link| link.target != target && (is_proven || link.date <= set_at));
            due.extend(is_due.then_some((tag, target)));
        }
        if due.len() > 1 {
            let (folder, root) = (self.directory.folder(Folder::Tags), self.directory.root());
            let (copy, _lock) = durable::temporary_directory(root)?;
            let filled = fill(copy.path(), &folder, &due, set_at);
            durable::sync_directory(copy.path())?;
            fault::point("tag.exchange").on("write", &folder)?;
            match filled
                .and_then(|()| Ok(renameat_with(CWD, copy.path(), CWD, &folder, RenameFlags::EXCHANGE)?))
            {
                Ok(()) => durable::sync_directory(root)?,
                Err(error) => self.directory.warn_once(format!(
                    "the links of a release move one by one, since {} cannot be exchanged: {error}",
                    folder.display()
                )),
            }
        }
        members.iter().try_for_each(|&(tag, image)| self.follow(tag, image, set_at, is_proven)).map(|()| true)
    }
}

/// Makes `copy` what `folder` is to become.
fn fill(copy: &Path, folder: &Path, links: &[(&TagName, PathBuf)], set_at: Timestamp) -> io::Result<()> {
    let metadata = folder.symlink_metadata()?;
    if !metadata.is_dir() {
        return Err(io::ErrorKind::NotADirectory.into());
    }
    for (tag, target) in links {
        let link = copy.join(tag.as_str());
        symlink(target, &link).and_then(|()| set_date(&link, set_at))?;
    }
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name();
        if links.iter().all(|(tag, _)| name != tag.as_str()) {
            fs::hard_link(folder.join(&name), copy.join(&name))?;
        }
    }
    chown(copy, Some(metadata.uid()), Some(metadata.gid()))?;
    fs::set_permissions(copy, metadata.permissions())
}
