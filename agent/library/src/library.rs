//! Opens a library, and wires its parts together.

use crate::releases::Releases;
use std::sync::OnceLock;
use std::{path::Path, sync::Arc};

use blockferry_host::durable;
use blockferry_model::{failure::Result, holding::LibraryName, names::SiteName};

use crate::{
    added_paths::AddedPaths,
    boots::Boots,
    checks::Checks,
    directory::{Directory, IDENTITY},
    holders::Lender,
    intake::Intake,
    locks::{Locks, Purpose},
    manifest::Manifests,
    partials::Partials,
    patches::Patches,
    publication::Publication,
    records::{Cache, Files, Needs, Records},
    sweep::Sweeper,
    tags::Tags,
};

/// The parts of one library. It does nothing itself: a caller takes the parts that it uses.
///
/// Each part uses only those above it here.
#[derive(Clone)]
pub struct Library {
    pub directory: Arc<Directory>,
    pub locks: Arc<Locks>,
    pub manifests: Arc<Manifests>,
    pub files: Arc<Files>,
    pub records: Arc<Records>,
    pub needs: Arc<Needs>,
    pub lender: Arc<Lender>,
    pub partials: Arc<Partials>,
    pub publication: Arc<Publication>,
    pub checks: Arc<Checks>,
    pub intake: Arc<Intake>,
    pub releases: Arc<Releases>,
    pub tags: Arc<Tags>,
    pub patches: Arc<Patches>,
    pub boots: Arc<Boots>,
    pub sweeper: Arc<Sweeper>,
}

/// Makes a part, with a share in each of the parts that it names.
macro_rules! part {
    ($part:ident { $($used:ident),* $(; $field:ident: $value:expr)? }) => {
        Arc::new($part { $($used: $used.clone(),)* $($field: $value)? })
    };
}

impl Library {
    /// Opens the library at `root`, if there is one. It must belong to `site`, if that is given.
    pub fn existing(root: &Path, site: Option<&SiteName>) -> Result<Option<Self>> {
        Ok(Directory::existing(root, site)?.map(Self::within))
    }

    /// Opens the library at `root`, or makes one there for `site`, or failing that for `default_site`.
    pub fn open(root: &Path, site: Option<&SiteName>, default_site: &SiteName) -> Result<Self> {
        if let Some(library) = Self::existing(root, site)? {
            return Ok(library);
        }
        let library = Self::within(Directory::create(root, site.unwrap_or(default_site))?);
        let _records = library.locks.exclusive(Purpose::Records)?;
        if let Some(made_meanwhile) = Self::existing(root, site)? {
            return Ok(made_meanwhile);
        }
        library.directory.write_json("library.create", &library.root().join(IDENTITY), library.name())?;
        durable::sync_directory(durable::parent(library.root()))?;
        Ok(library)
    }

    pub fn name(&self) -> &LibraryName {
        self.directory.name()
    }

    pub fn root(&self) -> &Path {
        self.directory.root()
    }

    fn within(directory: Directory) -> Self {
        let directory = Arc::new(directory);
        let locks = part!(Locks { directory });
        let manifests = part!(Manifests { directory });
        let files = part!(Files { directory });
        let records = part!(Records { directory, locks, manifests, files; cache: Cache::default() });
        let needs = part!(Needs { directory, files });
        let lender = part!(Lender { directory, locks, files, records });
        let partials = part!(Partials { directory, records, needs });
        let publication = part!(Publication { directory, files, records });
        let checks = part!(Checks {
            directory,
            locks,
            manifests,
            files,
            records,
            needs,
            lender,
            partials,
            publication
        });
        let added_paths = part!(AddedPaths { directory, locks });
        let intake = part!(Intake { directory, manifests, files, records, publication, checks, added_paths });
        let releases = part!(Releases { directory, manifests; given: OnceLock::new() });
        let tags = part!(Tags { directory, locks, files, records, releases });
        let patches = part!(Patches { directory, manifests });
        let boots = part!(Boots { directory, manifests });
        let sweeper =
            part!(Sweeper { directory, locks, manifests, files, records, partials, added_paths, patches });
        Self {
            directory,
            locks,
            manifests,
            files,
            records,
            needs,
            lender,
            partials,
            publication,
            checks,
            intake,
            releases,
            tags,
            patches,
            boots,
            sweeper,
        }
    }
}
