//! The kinds of storage that a depot can lie in, behind one interface.

mod bucket;
mod directory;
mod http;
mod registry;
mod site;

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use async_trait::async_trait;
use blockferry_common::net::{Meter, Pacer};
use blockferry_model::failure::{Failure, Kind, Result};
use bytes::Bytes;
use futures::stream::BoxStream;

use crate::{
    format::{Folder, Key, Name, Object, damaged},
    location::Location,
};

/// The most requests that are made at once.
pub(crate) const AT_ONCE: usize = 16;
/// A listing that goes on for longer is taken to be endless.
const MOST_PAGES: usize = 10_000;

/// How a depot is to be used.
#[derive(Clone)]
pub struct Manners {
    /// How long to keep trying without progress.
    pub retry_for: Duration,
    pub pacer: Pacer,
    pub traffic: Traffic,
}

/// What has gone to and from some depots. Its clones share the counts.
#[derive(Clone, Default)]
pub struct Traffic {
    pub read: Meter,
    pub written: Meter,
    requests: Arc<AtomicU64>,
}

impl Traffic {
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    fn count_request(&self) {
        self.requests.fetch_add(1, Relaxed);
    }
}

/// Exactly the bytes that were asked for, or an error.
pub(crate) type Body<'a> = BoxStream<'a, Result<Bytes>>;

/// Tells a document from any that replaces it. It is empty where the store cannot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Revision(String);

pub(crate) struct Replacement<'a> {
    pub(crate) text: Bytes,
    /// The objects that it refers to, which a registry must be told to keep.
    pub(crate) keeps: &'a [Object],
    /// None if there was no such document.
    pub(crate) replaces: Option<&'a Revision>,
}

/// Whatever is written appears whole or not at all, and is seen by all who look afterwards.
#[async_trait]
pub(crate) trait Store: Send + Sync {
    /// Fails with `NotFound` if the object is missing, and with `Verification` if it has another size.
    fn read(&self, object: Object, range: Range<u64>) -> Body<'_>;

    /// False once it has been seen to send a whole object for a part.
    fn heeds_ranges(&self) -> bool;

    /// Whether it is there, with the right size.
    async fn has(&self, object: Object) -> Result<bool>;

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Revision)>>;

    /// None for a store that can only be read, by name.
    fn keeper(&self) -> Option<&dyn Keeper>;
}

/// The rest of a store.
#[async_trait]
pub(crate) trait Keeper: Send + Sync {
    async fn write(&self, object: Object, bytes: Bytes) -> Result<()>;

    async fn erase(&self, name: Name) -> Result<()>;

    /// False if another writer came first. A store that cannot tell lets the last one win.
    async fn put(&self, key: &Key, replacement: Replacement<'_>) -> Result<bool>;

    async fn delete(&self, key: &Key) -> Result<()>;

    async fn keys(&self, folder: Folder) -> Result<Vec<Key>>;

    /// Lists the objects, and drops what killed writers left unfinished. A registry does that itself, and lists none.
    async fn take_stock(&self) -> Result<Vec<Object>>;
}

/// Nothing is contacted yet.
pub(crate) fn open(location: &Location, manners: Manners) -> Result<Box<dyn Store>> {
    Ok(match location {
        Location::Directory(root) => Box::new(directory::Directory::new(root, manners)),
        Location::Site(address) => Box::new(site::Site::new(address, manners)),
        Location::Bucket { name, prefix } => Box::new(bucket::Bucket::new(name, prefix, manners)),
        Location::Registry { host, repository } => {
            Box::new(registry::Registry::new(host, repository, manners)?)
        }
    })
}

fn missing() -> Failure {
    Kind::NotFound.because("missing")
}

fn ensure_size(object: Object, found: u64) -> Result<()> {
    if found == object.size {
        Ok(())
    } else {
        Err(damaged(format!("it has {found} bytes rather than {}", object.size)))
    }
}

fn endless() -> Failure {
    Kind::Other.because(format!("its listing has more than {MOST_PAGES} pages"))
}
