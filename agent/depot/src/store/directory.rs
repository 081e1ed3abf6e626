//! A depot in a directory, such as a drive's or a web server's.

use std::{
    fs::{self, File, TryLockError},
    io::Read,
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use blockferry_host::{
    durable::{self, absent_is_none, parent},
    task::blocking,
};
use blockferry_model::failure::{Kind, OnFile, Result};
use bytes::Bytes;
use futures::{StreamExt, TryFutureExt, stream};

use super::{Body, Keeper, Manners, Replacement, Revision, Store, ensure_size, missing};
use crate::format::{Folder, Key, LONGEST_DOCUMENT, Name, Object};

const READ_BYTES: u64 = 256 << 10;
/// Enough for a poor drive to sync a pack. A mount that has gone away never answers.
const ANSWER_WITHIN: Duration = Duration::from_secs(300);
const LOCK_WITHIN: Duration = Duration::from_secs(60);

pub(super) struct Directory {
    root: PathBuf,
    manners: Manners,
}

impl Directory {
    pub(super) fn new(root: &Path, manners: Manners) -> Self {
        Self { root: root.into(), manners }
    }

    async fn at<T: Send + 'static>(
        &self,
        path: &str,
        work: impl FnOnce(&Path) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let path = self.root.join(path);
        self.manners.traffic.count_request();
        in_time(move || work(&path)).await
    }

    async fn count_written(&self, bytes: &Bytes) {
        self.manners.pacer.admit(bytes.len()).await;
        self.manners.traffic.written.add(bytes.len() as u64);
    }
}

async fn in_time<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    let done = tokio::time::timeout(ANSWER_WITHIN, blocking(work)).await;
    done.map_err(|_| Kind::Interrupted.because("its file system does not answer"))?
}

#[async_trait]
impl Store for Directory {
    fn read(&self, object: Object, range: Range<u64>) -> Body<'_> {
        let open = move |path: &Path| {
            let file = absent_is_none(File::open(path)).on("read", path)?.ok_or_else(missing)?;
            ensure_size(object, file.metadata().on("read", path)?.len())?;
            Ok(Arc::new((file, path.to_owned())))
        };
        let parts = async move {
            let opened = self.at(&object.name.path(), open).await?;
            Ok(stream::iter(range.clone().step_by(READ_BYTES as usize)).then(move |start| {
                let (opened, mut bytes) =
                    (opened.clone(), vec![0; READ_BYTES.min(range.end - start) as usize]);
                async move {
                    self.manners.pacer.admit(bytes.len()).await;
                    self.manners.traffic.read.add(bytes.len() as u64);
                    in_time(move || {
                        opened.0.read_exact_at(&mut bytes, start).on("read", &opened.1).map(|()| bytes.into())
                    })
                    .await
                }
            }))
        };
        parts.try_flatten_stream().boxed()
    }

    fn heeds_ranges(&self) -> bool {
        true
    }

    async fn has(&self, object: Object) -> Result<bool> {
        let found =
            self.at(&object.name.path(), |path| absent_is_none(path.metadata()).on("read", path)).await?;
        Ok(found.is_some_and(|metadata| metadata.len() == object.size))
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Revision)>> {
        let found = self.at(&key.path(), read_document).await?;
        self.manners.traffic.read.add(found.as_ref().map_or(0, |(text, _)| text.len() as u64));
        Ok(found)
    }

    fn keeper(&self) -> Option<&dyn Keeper> {
        Some(self)
    }
}

#[async_trait]
impl Keeper for Directory {
    async fn write(&self, object: Object, bytes: Bytes) -> Result<()> {
        self.count_written(&bytes).await;
        self.at(&object.name.path(), move |path| write("depot.object", path, &bytes)).await
    }

    async fn erase(&self, name: Name) -> Result<()> {
        self.at(&name.path(), |path| durable::remove("depot.erase", path)).await
    }

    async fn put(&self, key: &Key, Replacement { text, replaces, .. }: Replacement<'_>) -> Result<bool> {
        self.count_written(&text).await;
        let (root, replaces) = (self.root.clone(), replaces.cloned());
        let swap = move |path: &Path| {
            let _lock = lock(&root)?;
            let is_as_it_was = read_document(path)?.map(|(_, revision)| revision) == replaces;
            if is_as_it_was { write("depot.document", path, &text).map(|()| true) } else { Ok(false) }
        };
        self.at(&key.path(), swap).await
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.at(&key.path(), |path| durable::remove("depot.delete", path)).await
    }

    async fn keys(&self, folder: Folder) -> Result<Vec<Key>> {
        let files = self.at(folder.name(), list).await?;
        Ok(files.iter().filter_map(|(name, _)| Key::listed(folder, name.strip_suffix(".json")?)).collect())
    }

    async fn take_stock(&self) -> Result<Vec<Object>> {
        for folder in ["", "objects", Folder::Images.name(), Folder::Tags.name(), Folder::History.name()] {
            self.at(folder, |path| if path.is_dir() { durable::sweep_temporaries(path) } else { Ok(()) })
                .await?;
        }
        let files = self.at("objects", list).await?;
        Ok(files
            .into_iter()
            .filter_map(|(name, size)| Some(Object { name: name.parse().ok()?, size }))
            .collect())
    }
}

fn read_document(path: &Path) -> Result<Option<(Bytes, Revision)>> {
    let mut text = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LONGEST_DOCUMENT as u64).read_to_end(&mut text));
    let revision = absent_is_none(read).on("read", path)?.map(|_| Revision(Name::of(&text).to_string()));
    Ok(revision.map(|revision| (text.into(), revision)))
}

/// A web server that runs as another user must be able to read it, so the umask alone decides.
fn write(step: &str, path: &Path, bytes: &[u8]) -> Result<()> {
    make(parent(path))?;
    durable::write(step, path, bytes, 0o666)
}

fn make(folder: &Path) -> Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    fs::create_dir_all(folder).on("create", folder)?;
    durable::sync_directory(parent(folder))
}

/// Is held while one document is compared and replaced. It is on a file, since NFS locks no directory.
fn lock(root: &Path) -> Result<File> {
    let (path, began) = (root.join(".lock"), Instant::now());
    make(root)?;
    // Another user's file can be locked without the right to write it, except over NFS.
    let file = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .or_else(|error| File::open(&path).map_err(|_| error));
    let file = file.on("create", &path)?;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if began.elapsed() < LOCK_WITHIN => {
                std::thread::sleep(Duration::from_millis(5))
            }
            Err(TryLockError::WouldBlock) => {
                return Err(Kind::Conflict
                    .because(format!("another process has held {} for a minute", path.display())));
            }
            Err(TryLockError::Error(error)) => return Err(error).on("lock", &path),
        }
    }
}

/// The names and sizes of a folder's files.
fn list(folder: &Path) -> Result<Vec<(String, u64)>> {
    let mut files = Vec::new();
    for entry in absent_is_none(fs::read_dir(folder)).on("read", folder)?.into_iter().flatten() {
        let entry = entry.on("read", folder)?;
        let metadata = absent_is_none(entry.metadata()).on("read", &entry.path())?;
        files.extend(entry.file_name().into_string().ok().zip(metadata.map(|metadata| metadata.len())));
    }
    Ok(files)
}
