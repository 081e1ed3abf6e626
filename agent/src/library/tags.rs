//! The stable path of each tag: a symbolic link to its image's file, dated as the tracker set the tag.

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    time::{Duration, UNIX_EPOCH},
};

use blockferry_common::{
    durable,
    failure::{OnFile, Result},
    holding::{Holding, Holdings},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use super::{Folder, Library, Lock};

impl Library {
    pub(crate) fn tags(&self) -> Result<Vec<TagName>> {
        self.list(Folder::Tags, "")
    }

    fn tag_path(&self, tag: &TagName) -> PathBuf {
        self.path(Folder::Tags, tag)
    }

    /// For each tag path, the image that it leads to.
    pub(crate) fn tagged_images(&self) -> Result<BTreeMap<TagName, ImageId>> {
        let records = self.inventory()?.records;
        let image_of = |tag: &TagName| {
            let target = self.tag_path(tag).canonicalize().ok()?;
            records
                .iter()
                .find(|(_, record)| record.files.iter().any(|file| self.locate(file) == target))
                .map(|(image, _)| *image)
        };
        Ok(self.tags()?.into_iter().filter_map(|tag| image_of(&tag).map(|image| (tag, image))).collect())
    }

    /// Points each tag at its image, or removes its path if the image is not available here. A tag that
    /// the tracker does not know, or knows from an older backup, keeps its path: losing the catalog must
    /// neither take a disk from under a host nor roll a release back.
    pub(crate) fn link_tags(
        &self,
        tags: &BTreeMap<TagName, (ImageId, Timestamp)>,
        holdings: &Holdings,
        _sync: &Lock,
    ) -> Result<()> {
        let new_link = self.path(Folder::Tags, format!("{}link", durable::TEMPORARY_PREFIX));
        durable::remove("tag.unlink", &new_link)?;
        for (tag, &(image, set_at)) in tags {
            let link = self.tag_path(tag);
            let target = match holdings.get(&image) {
                Some(Holding::Available { path }) => Some(self.link_target(Path::new(path))),
                _ => None,
            };
            let date = date_of(&link);
            if date > Some(set_at) {
                if fs::read_link(&link).ok() != target && self.outdated_tags.lock().insert(tag.clone()) {
                    let link = link.display();
                    tracing::warn!(
                        "{link} stays, since it is newer than the catalog's {tag}; set that tag again"
                    );
                }
            } else if let Some(target) = target {
                // A file system may keep only whole seconds.
                let dated = date.is_some_and(|date| date + Duration::from_secs(1) > set_at);
                if !dated || fs::read_link(&link).ok().as_ref() != Some(&target) {
                    symlink(&target, &new_link)
                        .and_then(|()| set_date(&new_link, set_at))
                        .on("create", &link)?;
                    durable::rename("tag.link", &new_link, &link)?;
                }
            } else if !self.leads_to_touched_file(&link, image)? {
                durable::remove("tag.unlink", &link)?;
            }
        }
        let links = self.tags()?.into_iter().map(|tag| self.tag_path(&tag));
        links.filter(|link| !link.exists()).try_for_each(|dangling| durable::remove("tag.unlink", &dangling))
    }

    /// libvirt changes a file's owner as it starts a machine. The next one must still find the path.
    fn leads_to_touched_file(&self, link: &Path, image: ImageId) -> Result<bool> {
        let Ok(target) = fs::read_link(link) else { return Ok(false) };
        let files = self.record(image)?.map_or(Vec::new(), |record| record.files);
        Ok(files
            .iter()
            .any(|file| self.link_target(&self.locate(file)) == target && self.is_merely_touched(file)))
    }

    /// Links within the library are relative, so that it can be moved.
    fn link_target(&self, file: &Path) -> PathBuf {
        file.strip_prefix(&self.root).map_or(file.into(), |inside| Path::new("..").join(inside))
    }
}

/// The date of a link that leads somewhere.
fn date_of(link: &Path) -> Option<Timestamp> {
    let modified = link.symlink_metadata().ok().filter(|_| link.exists())?.modified().ok()?;
    Some(Timestamp::default() + modified.duration_since(UNIX_EPOCH).ok()?)
}

fn set_date(link: &Path, Timestamp(millis): Timestamp) -> io::Result<()> {
    let time = Timespec::try_from(Duration::from_millis(millis)).map_err(io::Error::other)?;
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, link, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
