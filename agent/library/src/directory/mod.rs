//! Where things lie in a library, and who owns them. `docs/design.md` gives the layout.

mod ownership;
pub(crate) mod stored;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use blockferry_host::space::free_bytes;
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    holding::LibraryName,
    ids::{ImageId, LibraryId},
    names::SiteName,
    units::size,
};
pub(crate) use ownership::{Ownership, keep_readable};
use parking_lot::Mutex;
use rustix::{
    fs::{Access, AtFlags, CWD, accessat},
    io::Errno,
};
use uuid::Uuid;

pub(crate) const IDENTITY: &str = "library.json";

#[derive(Clone, Copy)]
pub(crate) enum Folder {
    Records,
    Manifests,
    Images,
    Clusters,
    Recipes,
    Incoming,
    Tags,
    Locks,
    /// A library of the first release has none of these.
    Patches,
    Releases,
    Boots,
}

impl Folder {
    const NAMES: [&str; 11] = [
        "records",
        "manifests",
        "images",
        "clusters",
        "recipes",
        "incoming",
        "tags",
        "locks",
        "patches",
        "releases",
        "boots",
    ];
}

#[derive(Debug)]
pub struct Directory {
    root: PathBuf,
    name: LibraryName,
    pub(crate) ownership: Ownership,
    /// The lasting faults that this process has warned of.
    warned: Mutex<BTreeSet<String>>,
}

impl Directory {
    /// Opens the library at `root`, if there is one. It must belong to `site`, if that is given.
    pub(crate) fn existing(root: &Path, site: Option<&SiteName>) -> Result<Option<Self>> {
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

    /// Makes the folders of a new library. It is one only once its name has been written.
    pub(crate) fn create(root: &Path, site: &SiteName) -> Result<Self> {
        let metadata =
            fs::create_dir_all(root).and_then(|()| root.metadata()).on("create the library", root)?;
        let name = LibraryName { id: LibraryId(Uuid::new_v4()), site: site.clone() };
        let directory = Self::at(root, name, Ownership::within(&metadata))?;
        for folder in Folder::NAMES {
            directory.make_directory(&root.join(folder)).on("create the library", root)?;
        }
        Ok(directory)
    }

    pub fn name(&self) -> &LibraryName {
        &self.name
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Reading images needs no more than the right to read.
    pub fn is_writable(&self) -> bool {
        let answer = accessat(CWD, self.folder(Folder::Records), Access::WRITE_OK, AtFlags::EACCESS);
        !matches!(answer, Err(Errno::ACCESS | Errno::ROFS | Errno::PERM))
    }

    /// Where the library's own disks are, which may be on another file system than the rest.
    pub fn images(&self) -> PathBuf {
        self.folder(Folder::Images)
    }

    /// Whether this canonical path is among them.
    pub fn is_own_path(&self, path: &Path) -> bool {
        self.images().canonicalize().is_ok_and(|images| path.starts_with(images))
    }

    /// A daemon meets a lasting fault again every few seconds.
    pub fn warn_once(&self, warning: String) {
        if self.warned.lock().insert(warning.clone()) {
            tracing::warn!("{warning}");
        }
    }

    /// Fails unless this many bytes are free in one of the library's directories.
    pub fn ensure_room(&self, directory: &Path, needed: u64) -> Result<()> {
        let free = free_bytes(directory).on("read", directory)?;
        if needed <= free {
            return Ok(());
        }
        let (site, root, needed, free) = (&self.name.site, self.root.display(), size(needed), size(free));
        Err(Kind::NoSpace.because(format!(
            "too little space at {site}: the image needs {needed} in {root}, and {free} is free; make room there, as with `agent prune`"
        )))
    }

    /// The room that the library's own disks and cluster images take. Blocks that files share count for each.
    pub fn room_taken(&self) -> Result<u64> {
        let mut bytes = 0;
        for folder in [Folder::Images, Folder::Clusters].map(|folder| self.folder(folder)) {
            let files = std::fs::read_dir(&folder)
                .on("read", &folder)?
                .flatten()
                .filter_map(|entry| entry.metadata().ok());
            bytes += files.map(|file| 512 * std::os::unix::fs::MetadataExt::blocks(&file)).sum::<u64>();
        }
        Ok(bytes)
    }

    pub fn not_held(&self, image: ImageId) -> Failure {
        let (site, root) = (&self.name.site, self.root.display());
        Kind::NotFound.because(format!("{site} (the library {root}) does not hold {image}"))
    }

    /// Makes it, unless something has that name already.
    pub(crate) fn make_directory(&self, path: &Path) -> io::Result<()> {
        match fs::create_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
            made => made.map(|()| File::open(path).iter().for_each(|made| self.ownership.give(made))),
        }
    }

    pub(crate) fn folder(&self, folder: Folder) -> PathBuf {
        self.root.join(Folder::NAMES[folder as usize])
    }

    pub(crate) fn path(&self, folder: Folder, name: impl ToString) -> PathBuf {
        self.folder(folder).join(name.to_string())
    }

    /// Where the library's own file of an image goes.
    pub(crate) fn image_path(&self, image: ImageId) -> PathBuf {
        self.root.join(image_name(image))
    }

    /// Where an image's own file lies if it is qcow2. The name tells the format, so that no overlay can take one for the other.
    pub(crate) fn qcow2_path(&self, image: ImageId) -> PathBuf {
        self.image_path(image).with_extension("qcow2")
    }

    /// The entries of a folder whose names, less `suffix`, are a `T`.
    pub(crate) fn list<T: std::str::FromStr>(&self, folder: Folder, suffix: &str) -> Result<Vec<T>> {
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
pub(crate) fn image_name(image: ImageId) -> PathBuf {
    Path::new(Folder::NAMES[Folder::Images as usize]).join(format!("{image}.img"))
}
