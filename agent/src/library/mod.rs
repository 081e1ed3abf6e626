//! A site's directory: what it holds, and where each image's file is.
//!
//! It is plain files under `flock`, so one-shot commands and a daemon share it. `docs/design.md` gives its
//! layout, its locks and the order of writes.

mod add;
mod cluster_image;
mod detach;
mod holders;
mod in_use;
mod incoming;
mod intake;
mod lock;
mod origins;
mod publish;
mod record;
mod records;
mod stored;
mod sweep;
mod tags;
mod verify;

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};

pub(crate) use add::Added;
use blockferry_common::{
    durable,
    failure::{Kind, OnFile, Result},
    holding::LibraryName,
    ids::{ImageId, LibraryId},
    names::{SiteName, TagName},
};
pub(crate) use holders::{Holders, Recipe};
pub(crate) use in_use::OpenFiles;
pub(crate) use incoming::{Incoming, Target};
pub(crate) use intake::{Addition, Layer, Taken};
pub(crate) use lock::{Lock, Purpose};
use parking_lot::Mutex;
pub(crate) use record::{Record, Stored};
pub(crate) use sweep::KEEP_PARTIAL;
use uuid::Uuid;
pub(crate) use verify::Finding;

use crate::manifest::Manifest;

const IDENTITY: &str = "library.json";

#[derive(Clone, Copy)]
enum Folder {
    Records,
    Manifests,
    Images,
    Clusters,
    Recipes,
    Incoming,
    Tags,
    Locks,
}

impl Folder {
    const NAMES: [&str; 8] =
        ["records", "manifests", "images", "clusters", "recipes", "incoming", "tags", "locks"];
}

#[derive(Debug)]
pub struct Library {
    root: PathBuf,
    name: LibraryName,
    /// Tags that the catalog has an older state of, which this process has warned about.
    outdated_tags: Mutex<BTreeSet<TagName>>,
}

impl Library {
    /// Opens the library at `root`, if there is one. It must belong to `site`, if that is given.
    pub fn existing(root: &Path, site: Option<&SiteName>) -> Result<Option<Self>> {
        let Some(name) = stored::read_json::<LibraryName>(&root.join(IDENTITY))? else { return Ok(None) };
        if let Some(site) = site.filter(|&site| *site != name.site) {
            return Err(Kind::Usage.because(format!(
                "the library {} belongs to the site {}, not {site}; leave out --site, or give {site} a library of its own",
                root.display(),
                name.site
            )));
        }
        Self::at(root, name).map(Some)
    }

    fn at(root: &Path, name: LibraryName) -> Result<Self> {
        Ok(Self { root: root.canonicalize().on("open", root)?, name, outdated_tags: Mutex::default() })
    }

    /// Opens the library at `root`, or makes one there for `site`, or failing that for `default_site`.
    pub fn open(root: &Path, site: Option<&SiteName>, default_site: &SiteName) -> Result<Self> {
        if let Some(library) = Self::existing(root, site)? {
            return Ok(library);
        }
        for folder in Folder::NAMES {
            fs::create_dir_all(root.join(folder)).on("create the library", root)?;
        }
        let name = LibraryName { id: LibraryId(Uuid::new_v4()), site: site.unwrap_or(default_site).clone() };
        let library = Self::at(root, name)?;
        let _records = library.lock(Purpose::Records)?;
        if let Some(made_meanwhile) = Self::existing(root, site)? {
            return Ok(made_meanwhile);
        }
        stored::write_json("library.create", &library.root.join(IDENTITY), &library.name)?;
        durable::sync_directory(durable::parent(&library.root))?;
        Ok(library)
    }

    pub fn name(&self) -> &LibraryName {
        &self.name
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn manifest(&self, image: ImageId) -> Result<Manifest> {
        Manifest::open(&self.manifest_path(image), image)
    }

    /// Where manifests are written before they have a name.
    pub(crate) fn scratch(&self) -> PathBuf {
        self.folder(Folder::Manifests)
    }

    fn folder(&self, folder: Folder) -> PathBuf {
        self.root.join(Folder::NAMES[folder as usize])
    }

    fn path(&self, folder: Folder, name: impl ToString) -> PathBuf {
        self.folder(folder).join(name.to_string())
    }

    fn manifest_path(&self, image: ImageId) -> PathBuf {
        self.path(Folder::Manifests, image)
    }

    /// Where the library's own file of an image goes.
    fn image_path(&self, image: ImageId) -> PathBuf {
        self.path(Folder::Images, format!("{image}.img"))
    }

    /// The entries of a folder whose names, less `suffix`, are a `T`.
    fn list<T: std::str::FromStr>(&self, folder: Folder, suffix: &str) -> Result<Vec<T>> {
        let path = self.folder(folder);
        let entries =
            fs::read_dir(&path).and_then(Iterator::collect::<Result<Vec<_>, _>>).on("read", &path)?;
        Ok(entries
            .iter()
            .filter_map(|entry| entry.file_name().to_str()?.strip_suffix(suffix)?.parse().ok())
            .collect())
    }
}
