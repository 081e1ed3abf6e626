//! The stable path of each tag: a symbolic link to its image's file.

use std::{
    collections::BTreeMap,
    fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use blockferry_common::{
    durable,
    failure::{OnFile, Result},
    holding::{Holding, Holdings},
    ids::ImageId,
    names::TagName,
};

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
    /// the tracker does not know keeps its path, so that losing the catalog takes no disk from under a host.
    pub(crate) fn link_tags(
        &self,
        tags: &BTreeMap<TagName, ImageId>,
        holdings: &Holdings,
        _sync: &Lock,
    ) -> Result<()> {
        let new_link = self.path(Folder::Tags, format!("{}link", durable::TEMPORARY_PREFIX));
        durable::remove("tag.unlink", &new_link)?;
        for (tag, image) in tags {
            let link = self.tag_path(tag);
            let Some(Holding::Available { path }) = holdings.get(image) else {
                durable::remove("tag.unlink", &link)?;
                continue;
            };
            let target = Path::new(path);
            let target =
                target.strip_prefix(&self.root).map_or(target.into(), |inside| Path::new("..").join(inside));
            if fs::read_link(&link).ok().as_ref() != Some(&target) {
                symlink(&target, &new_link).on("create", &link)?;
                durable::rename("tag.link", &new_link, &link)?;
            }
        }
        let links = self.tags()?.into_iter().map(|tag| self.tag_path(&tag));
        links.filter(|link| !link.exists()).try_for_each(|dangling| durable::remove("tag.unlink", &dangling))
    }
}
