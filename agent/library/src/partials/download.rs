//! What has arrived of a download, and a note of what it is a part of.
//!
//! The note never counts a byte before that is durable, and is removed before the file is cut back.

use std::{
    fs::{self, File, TryLockError},
    os::unix::fs::{MetadataExt, fchown},
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_disk::write_fresh;
use blockferry_host::durable;
use blockferry_model::{
    block::BLOCK,
    failure::{Kind, OnFile, Result},
};
use serde::{Deserialize, Serialize};

const DATA: &str = "download";
const NOTE: &str = "resume";
const VERSION: u32 = 1;
const BUFFER: usize = 1 << 20;

/// Tells one state of a server's file from every other.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Edition {
    pub validator: String,
    pub length: u64,
    /// A hash of where the redirects led.
    pub place: String,
}

#[derive(Serialize, Deserialize)]
struct Note {
    version: u32,
    edition: Edition,
    arrived: u64,
}

/// It is locked while this lives, and deleted with it unless a later run can go on from it.
pub struct PartialDownload {
    file: File,
    path: PathBuf,
    edition: Option<Edition>,
    written: u64,
    pending: Vec<u8>,
    /// What the note counts.
    noted: u64,
}

impl PartialDownload {
    /// Several commands that fetch the same at once get a file each, so that none waits for one that is stuck.
    pub fn claim(directory: &Path, key: &str) -> Result<Self> {
        let (hash, mut number) = (blake3::hash(key.as_bytes()).to_hex(), 0);
        let (file, path) = loop {
            let path = directory.join(format!("{}-{number}.{DATA}", &hash[..32]));
            match File::options().write(true).create(true).truncate(false).open(&path) {
                Ok(file) if take(&file, &path)? => break (file, path),
                // One that is there and cannot be opened is another user's.
                Err(error) if !path.exists() => return Err(error).on("create a file in", directory),
                _ => number += 1,
            }
        };
        // What root leaves behind, the directory's owner must be able to sweep.
        let _ = directory.metadata().and_then(|owner| fchown(&file, Some(owner.uid()), None));
        let length = file.metadata().on("read", &path)?.len();
        let note = fs::read(path.with_extension(NOTE))
            .ok()
            .and_then(|text| serde_json::from_slice::<Note>(&text).ok());
        let mut partial = Self { file, path, edition: None, written: 0, pending: Vec::new(), noted: 0 };
        match note.filter(|note| note.version == VERSION && note.arrived <= length.min(note.edition.length)) {
            Some(Note { edition, arrived, .. }) => {
                (partial.edition, partial.written, partial.noted) = (Some(edition), arrived, arrived);
                partial.file.set_len(arrived).on("write", &partial.path)?;
            }
            None => partial.start_over(None)?,
        }
        Ok(partial)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn length(&self) -> u64 {
        self.written + self.pending.len() as u64
    }

    /// Of a file that is whole, the last byte is asked for again, since the answer says whether it is still current.
    pub fn resume_point(&self) -> Option<(u64, Edition)> {
        let edition = self.edition.clone().filter(|_| self.length() > 0)?;
        Some((self.length().min(edition.length - 1), edition))
    }

    /// With no edition, it cannot be resumed.
    pub fn start_over(&mut self, edition: Option<Edition>) -> Result<()> {
        self.edition = None;
        self.cut_back(0).map(|()| self.edition = edition)
    }

    pub fn cut_back(&mut self, length: u64) -> Result<()> {
        if length > 0 && length == self.length() {
            return Ok(());
        }
        durable::remove("download.forget", &self.path.with_extension(NOTE))?;
        self.pending.truncate(length.saturating_sub(self.written) as usize);
        (self.written, self.noted) = (self.written.min(length), 0);
        self.file.set_len(self.written).on("write", &self.path)
    }

    pub fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.pending.extend_from_slice(bytes);
        if self.pending.len() >= BUFFER { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<()> {
        // Only zeros that fill a block of the file can be a hole.
        let to_edge = (self.written.next_multiple_of(BLOCK as u64) - self.written) as usize;
        let (head, rest) = self.pending.split_at(to_edge.min(self.pending.len()));
        write_fresh(&self.file, self.written, head)
            .and_then(|()| write_fresh(&self.file, self.written + head.len() as u64, rest))
            .and_then(|()| self.file.set_len(self.length()))
            .on("write", &self.path)?;
        self.written = self.length();
        self.pending.clear();
        Ok(())
    }

    /// Writes all that has arrived, and makes it last if it can be resumed.
    pub fn save(&mut self) -> Result<()> {
        self.flush()?;
        let Some(edition) = self.edition.clone().filter(|_| self.written > self.noted) else { return Ok(()) };
        durable::sync_data(&self.file).on("sync", &self.path)?;
        let note = serde_json::to_vec(&Note { version: VERSION, edition, arrived: self.written });
        let note = note.map_err(|error| Kind::Other.because(error))?;
        durable::write("download.note", &self.path.with_extension(NOTE), &note, 0o666)
            .map(|()| self.noted = self.written)
    }

    pub fn disposable(mut self) -> Self {
        self.noted = 0;
        self
    }
}

impl Drop for PartialDownload {
    fn drop(&mut self) {
        if self.noted == 0 {
            // What stays is swept.
            let _ = delete(&self.path);
        }
    }
}

/// Locks a file, and says whether it was free and has not been deleted meanwhile.
fn take(file: &File, path: &Path) -> Result<bool> {
    match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(false),
        locked => locked
            .map_err(Into::into)
            .and_then(|()| file.metadata())
            .map(|now| now.nlink() > 0)
            .on("lock", path),
    }
}

fn delete(path: &Path) -> Result<()> {
    durable::remove("download.forget", &path.with_extension(NOTE))?;
    durable::remove("download.delete", path)
}

/// Deletes the downloads that no command has, and that have not grown for this long.
pub(crate) fn sweep(directory: &Path, keep: Duration) -> Result<()> {
    for path in fs::read_dir(directory).on("read", directory)?.flatten().map(|entry| entry.path()) {
        if path.extension() == Some(DATA.as_ref())
            && let Ok(file) = File::open(&path)
            && let Ok(written) = file.metadata().and_then(|now| now.modified())
            && written.elapsed().is_ok_and(|age| age >= keep)
            && take(&file, &path)?
        {
            delete(&path)?;
        }
    }
    durable::sweep_temporaries(directory)
}
