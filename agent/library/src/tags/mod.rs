//! The stable path of each tag: a symbolic link to its image's file, dated as the tracker set the tag.

mod joint;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, io,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use blockferry_disk::file;
use blockferry_host::durable;
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};
use blockferry_model::{
    release::{Refusal, Refusals},
    tag::Pointer,
};
use blockferry_release::Shortfall;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, utimensat};

use crate::releases::Releases;
use crate::{
    directory::{Directory, Folder},
    locks::{Lock, Locks, Purpose},
    records::{Files, ImageFile, Records, Sight},
};

/// A tag's path as it is now.
struct Link {
    path: PathBuf,
    target: PathBuf,
    date: Timestamp,
}

/// Keeps the links in `tags/`.
pub struct Tags {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
    pub(crate) releases: Arc<Releases>,
}

impl Tags {
    pub fn list(&self) -> Result<Vec<TagName>> {
        self.directory.list(Folder::Tags, "")
    }

    /// For each tag path, the image that it leads to.
    pub fn images(&self) -> Result<BTreeMap<TagName, ImageId>> {
        let (records, mut tagged) = (self.records.inventory()?.records, BTreeMap::new());
        for tag in self.list()? {
            let Some(link) = self.link(&tag)? else { continue };
            let found =
                records.iter().find(|(_, record)| record.files.iter().any(|file| self.leads(&link, file)));
            tagged.extend(found.map(|(image, _)| (tag, *image)));
        }
        Ok(tagged)
    }

    /// Points each tag at its image, or removes its path if the image is not available here. A tag that
    /// the tracker does not know, or knows from an older backup, keeps its path: losing the catalog must
    /// neither take a disk from under a host nor roll a release back.
    ///
    /// Where releases are checked, a tag that has none to show keeps its path too. Those tags are returned.
    pub fn link_all(&self, tags: &BTreeMap<TagName, Pointer>, _sync: &Lock) -> Result<Refusals> {
        let _settled = self.locks.shared(Purpose::Records)?;
        durable::remove("tag.unlink", &self.new_link())?;
        for tag in self.list()? {
            if let Some(link) = self.link(&tag)?
                && self.leads_nowhere(&link)?
            {
                durable::remove("tag.unlink", &link.path)?;
            }
        }
        let (trust, mut refused) = (self.releases.policy()?.map(|policy| policy.read()), Vec::new());
        let mut joint = BTreeMap::<_, Vec<_>>::new();
        for (tag, pointer) in tags {
            match self.releases.take(trust.as_ref(), tag, pointer)? {
                Ok(()) if pointer.is_joint => {
                    joint.entry(pointer.set_at).or_default().push((tag, pointer.image))
                }
                Ok(()) => self.follow(tag, pointer.image, pointer.set_at, trust.is_some())?,
                Err(shortfall) => refused.push((tag, pointer.image, shortfall)),
            }
        }
        let mut kept = BTreeSet::from_iter(self.list()?.into_iter().filter(|tag| !tags.contains_key(tag)));
        for (set_at, members) in joint {
            let is_whole =
                !refused.iter().any(|(tag, ..)| tags[*tag].is_joint && tags[*tag].set_at == set_at);
            if !(is_whole && self.follow_together(&members, set_at, trust.is_some())?) {
                kept.extend(members.into_iter().map(|(tag, _)| tag.clone()));
            }
        }
        self.hold(&kept, refused)
    }

    /// Removes the paths of tags that were deleted at these times. Nobody signs that, so where releases are checked they stay.
    pub fn unlink_all(&self, deleted: &BTreeMap<TagName, Timestamp>, _sync: &Lock) -> Result<()> {
        for (tag, &at) in deleted {
            let is_checked = self.releases.policy()?.is_some() || self.releases.taken(tag)?.is_some();
            match self.link(tag)?.filter(|link| link.date <= at) {
                Some(Link { path, .. }) if is_checked => self.directory.warn_once(format!(
                    "{tag} has been deleted, but no signature says so; delete {} if it is no longer needed",
                    path.display()
                )),
                Some(link) => durable::remove("tag.unlink", &link.path)?,
                None => {}
            }
        }
        Ok(())
    }

    /// Changes whenever [`Self::images`] may, and takes no look at the records.
    pub fn stamp(&self) -> Result<Vec<(PathBuf, PathBuf, Timestamp)>> {
        let links = self.list()?.into_iter().filter_map(|tag| self.link(&tag).transpose());
        links.map(|link| link.map(|Link { path, target, date }| (path, target, date))).collect()
    }

    /// When the move was made that a tag's path shows.
    pub fn date(&self, tag: &TagName) -> Result<Option<Timestamp>> {
        Ok(self.link(tag)?.map(|link| link.date))
    }

    /// Leaves the paths of all these tags as they are, unless their files have changed.
    fn hold(
        &self,
        kept: &BTreeSet<TagName>,
        refused: Vec<(&TagName, ImageId, Shortfall)>,
    ) -> Result<Refusals> {
        let linked = if kept.is_empty() && refused.is_empty() { BTreeMap::new() } else { self.images()? };
        for tag in kept.iter().chain(refused.iter().map(|(tag, ..)| *tag)) {
            if let Some((&image, date)) = linked.get(tag).zip(self.date(tag)?) {
                self.follow(tag, image, date, false)?;
            }
        }
        let mut refusals = Refusals::new();
        for (tag, wanted, Shortfall { reason, awaits_others }) in refused {
            let standing = linked.get(tag);
            if standing != Some(&wanted) {
                refusals.insert(tag.clone(), Refusal { reason, firm: standing.is_some() && !awaits_others });
            }
        }
        Ok(refusals)
    }

    /// A move that `is_proven` by its release is in order, whatever date the tracker has given it or an earlier one.
    fn follow(&self, tag: &TagName, image: ImageId, set_at: Timestamp, is_proven: bool) -> Result<()> {
        let (link, record) = (self.link(tag)?, self.records.get(image));
        let files = record.as_ref().ok().and_then(Option::as_ref);
        let target =
            files.and_then(|record| self.files.sound_file(record)).map(|file| self.link_target(file));
        let Some(link) = link else {
            return target.map_or(Ok(()), |target| self.point(tag, &target, set_at));
        };
        // A file system may keep only whole seconds.
        let (shown, is_current) = (link.path.display(), link.date + Duration::from_secs(1) > set_at);
        let linked = files.and_then(|record| record.files.iter().find(|file| self.leads(&link, file)));
        match (target, linked) {
            (target, _) if link.date > set_at && !is_proven => {
                if target.as_ref() != Some(&link.target) {
                    self.directory.warn_once(format!(
                        "{shown} stays, since it is newer than the catalog's {tag}; set that tag again"
                    ));
                }
                Ok(())
            }
            (Some(target), _) if is_current && target == link.target => Ok(()),
            (Some(target), _) => self.point(tag, &target, set_at),
            // libvirt changes a file's owner as it starts a machine. The next one must still find the path.
            (None, Some(file))
                if !file.spoiled && !matches!(self.files.look_at(file), Sight::Changed | Sight::Gone) =>
            {
                Ok(())
            }
            (None, Some(file)) => {
                tracing::warn!("{shown} is removed, since {} has changed", self.files.locate(file).display());
                durable::remove("tag.unlink", &link.path)
            }
            (None, None) if record.is_err() && (link.date == set_at || link.target == own_target(image)) => {
                Ok(())
            }
            (None, None) => durable::remove("tag.unlink", &link.path),
        }
    }

    fn point(&self, tag: &TagName, target: &Path, set_at: Timestamp) -> Result<()> {
        let (new_link, path) = (self.new_link(), self.directory.path(Folder::Tags, tag));
        symlink(target, &new_link).and_then(|()| set_date(&new_link, set_at)).on("create", &path)?;
        durable::rename("tag.link", &new_link, &path)
    }

    fn new_link(&self) -> PathBuf {
        self.directory.path(Folder::Tags, format!("{}link", durable::TEMPORARY_PREFIX))
    }

    fn link(&self, tag: &TagName) -> Result<Option<Link>> {
        let path = self.directory.path(Folder::Tags, tag);
        let read = || {
            let metadata = path.symlink_metadata()?;
            let date =
                Timestamp::default() + metadata.modified()?.duration_since(UNIX_EPOCH).unwrap_or_default();
            let target = metadata.is_symlink().then(|| fs::read_link(&path)).transpose()?;
            Ok(target.map(|target| Link { path: path.clone(), target, date }))
        };
        Ok(durable::absent_is_none(read()).on("read", &path)?.flatten())
    }

    /// Whether its file is certainly gone, and not only out of sight.
    fn leads_nowhere(&self, link: &Link) -> Result<bool> {
        let found =
            if link.target.is_relative() { link.path.metadata() } else { file::metadata(&link.target) };
        if !found.is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(false);
        }
        let records = self.records.inventory()?.records;
        let Some(file) =
            records.values().flat_map(|record| &record.files).find(|file| self.leads(link, file))
        else {
            return Ok(true);
        };
        if matches!(self.files.look_at(file), Sight::Unseen(_)) {
            return Ok(false);
        }
        tracing::warn!(
            "{} is removed, since {} has vanished",
            link.path.display(),
            self.files.locate(file).display()
        );
        Ok(true)
    }

    fn leads(&self, link: &Link, file: &ImageFile) -> bool {
        link.target == self.link_target(file)
    }

    /// Links within the library are relative, so that it can be moved.
    fn link_target(&self, file: &ImageFile) -> PathBuf {
        let path = self.files.locate(file);
        path.strip_prefix(self.directory.root()).map_or(path.clone(), |inside| Path::new("..").join(inside))
    }
}

fn own_target(image: ImageId) -> PathBuf {
    Path::new("..").join(crate::directory::image_name(image))
}

fn set_date(link: &Path, Timestamp(millis): Timestamp) -> io::Result<()> {
    let time = Timespec::try_from(Duration::from_millis(millis)).map_err(io::Error::other)?;
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(utimensat(CWD, link, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}
