//! A site's directory: what it holds, and where each image's file is.
//!
//! It is plain files under `flock`, so one-shot commands and a daemon share it. `docs/design.md` gives its
//! layout, its locks and the order of writes.

mod add;
mod blame;
mod cluster_image;
mod detach;
mod holders;
mod incoming;
mod intake;
mod lock;
mod needs;
mod open_file;
mod origins;
mod ownership;
mod publish;
mod reading;
mod record;
mod records;
mod sight;
mod staged;
mod stored;
mod sweep;
mod tags;
mod target;
mod verdict;
mod verify;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

pub(crate) use add::Added;
use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    holding::LibraryName,
    ids::{ImageId, LibraryId},
    names::SiteName,
};
pub(crate) use holders::{Cooked, Holders, Recipe};
pub(crate) use incoming::Incoming;
pub(crate) use intake::{Addition, Layer, STANDARD_INPUT, Taken};
pub(crate) use lock::{Lock, Purpose};
use ownership::Ownership;
use parking_lot::Mutex;
pub(crate) use record::{Inventory, Record, Stored};
use rustix::{
    fs::{Access, AtFlags, CWD, accessat},
    io::Errno,
};
pub(crate) use sweep::KEEP_PARTIAL;
pub(crate) use target::Target;
use uuid::Uuid;
pub(crate) use verdict::Verdict;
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
    ownership: Ownership,
    /// The lasting faults that this process has warned of.
    warned: Mutex<BTreeSet<String>>,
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
        let identity = root.join(IDENTITY).metadata().on("open", root)?;
        Self::at(root, name, Ownership::of(&identity)).map(Some)
    }

    fn at(root: &Path, name: LibraryName, ownership: Ownership) -> Result<Self> {
        Ok(Self { root: root.canonicalize().on("open", root)?, name, ownership, warned: Mutex::default() })
    }

    /// Opens the library at `root`, or makes one there for `site`, or failing that for `default_site`.
    pub fn open(root: &Path, site: Option<&SiteName>, default_site: &SiteName) -> Result<Self> {
        if let Some(library) = Self::existing(root, site)? {
            return Ok(library);
        }
        let directory =
            fs::create_dir_all(root).and_then(|()| root.metadata()).on("create the library", root)?;
        let name = LibraryName { id: LibraryId(Uuid::new_v4()), site: site.unwrap_or(default_site).clone() };
        let library = Self::at(root, name, Ownership::within(&directory))?;
        for folder in Folder::NAMES {
            library.make_directory(&root.join(folder)).on("create the library", root)?;
        }
        let _records = library.lock(Purpose::Records)?;
        if let Some(made_meanwhile) = Self::existing(root, site)? {
            return Ok(made_meanwhile);
        }
        library.write_json("library.create", &library.root.join(IDENTITY), &library.name)?;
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

    /// Reading images needs no more than the right to read.
    pub(crate) fn is_writable(&self) -> bool {
        let answer = accessat(CWD, self.folder(Folder::Records), Access::WRITE_OK, AtFlags::EACCESS);
        !matches!(answer, Err(Errno::ACCESS | Errno::ROFS | Errno::PERM))
    }

    /// Where manifests are written before they have a name.
    pub(crate) fn scratch(&self) -> PathBuf {
        if self.is_writable() { self.folder(Folder::Manifests) } else { std::env::temp_dir() }
    }

    /// Where the library's own disks are, which may be on another file system than the rest.
    pub(crate) fn images(&self) -> PathBuf {
        self.folder(Folder::Images)
    }

    /// Whether this canonical path is among them.
    pub(crate) fn is_own_path(&self, path: &Path) -> bool {
        self.images().canonicalize().is_ok_and(|images| path.starts_with(images))
    }

    /// A daemon meets a lasting fault again every few seconds.
    pub(crate) fn warn_once(&self, warning: String) {
        if self.warned.lock().insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }

    /// Makes it, unless something has that name already.
    fn make_directory(&self, path: &Path) -> io::Result<()> {
        match fs::create_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.map(|()| File::open(path).iter().for_each(|made| self.ownership.give(made))),
        }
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
        self.root.join(image_name(image))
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

/// The path of an image's own file within a library.
fn image_name(image: ImageId) -> PathBuf {
    Path::new(Folder::NAMES[Folder::Images as usize]).join(format!("{image}.img"))
}
