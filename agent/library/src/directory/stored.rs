//! The library's small files. Each carries a version, and a newer one is refused untouched.

use std::{fs, io::Write, path::Path};

use blockferry_host::durable;
use blockferry_model::failure::{Failure, Kind, OnFile, Result};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::directory::Directory;

const VERSION: u32 = 1;
const DIGEST: usize = 32;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct Anything {}

/// Why a file was not read.
pub(crate) enum Unread {
    /// A later version wrote it. Nothing in the library may be changed.
    Newer(Failure),
    Failed(Failure),
}

impl From<Unread> for Failure {
    fn from(unread: Unread) -> Self {
        let (Unread::Newer(failure) | Unread::Failed(failure)) = unread;
        failure
    }
}

impl Directory {
    /// Reads something small that a daemon remembers between runs.
    pub fn note<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Ok(read_json(&self.root().join(name))?)
    }

    /// None forgets it.
    pub fn set_note(&self, name: &str, content: Option<&impl Serialize>) -> Result<()> {
        let path = self.root().join(name);
        content.map_or_else(
            || durable::remove("note.remove", &path),
            |content| self.write_json("note.write", &path, content),
        )
    }

    pub(crate) fn write_json(&self, step: &str, path: &Path, content: &impl Serialize) -> Result<()> {
        let text = serde_json::to_vec_pretty(&Versioned { version: VERSION, content }).on("write", path)?;
        self.write(step, path, &text)
    }

    /// Writes the version and the content in postcard's encoding, then their BLAKE3.
    pub(crate) fn write_packed(&self, step: &str, path: &Path, content: &impl Serialize) -> Result<()> {
        let mut bytes =
            postcard::to_stdvec(&(VERSION, content)).map_err(std::io::Error::other).on("write", path)?;
        bytes.extend(blake3::hash(&bytes).as_bytes());
        self.write(step, path, &bytes)
    }

    fn write(&self, step: &str, path: &Path, content: &[u8]) -> Result<()> {
        let mut file = durable::temporary(durable::parent(path), 0o666)?;
        self.ownership.give(file.as_file());
        file.write_all(content).on("write", path)?;
        durable::persist(step, file, path)
    }
}

pub(crate) fn read_json<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, Unread> {
    let Some(text) = read(path).map_err(Unread::Failed)? else { return Ok(None) };
    let unsound = |error| Unread::Failed(damaged(path, error));
    let any: Versioned<Anything> = serde_json::from_slice(&text).map_err(unsound)?;
    known(path, any.version).map_err(Unread::Newer)?;
    let whole: Versioned<T> = serde_json::from_slice(&text).map_err(unsound)?;
    Ok(Some(whole.content))
}

pub(crate) fn read_packed<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    let Some(bytes) = read(path)? else { return Ok(None) };
    let checked = bytes.split_last_chunk::<DIGEST>().filter(|(body, digest)| blake3::hash(body) == **digest);
    let (body, _) = checked.ok_or_else(|| damaged(path, "its digest is wrong"))?;
    let (version, content) = postcard::take_from_bytes(body).map_err(|error| damaged(path, error))?;
    known(path, version)?;
    postcard::from_bytes(content).map(Some).map_err(|error| damaged(path, error))
}

fn read(path: &Path) -> Result<Option<Vec<u8>>> {
    durable::absent_is_none(fs::read(path)).on("read", path)
}

fn known(path: &Path, version: u32) -> Result<()> {
    if version == VERSION {
        return Ok(());
    }
    let path = path.display();
    Err(Kind::Other
        .because(format!("{path} has format {version}, and this agent knows {VERSION}; upgrade Blockferry")))
}

fn damaged(path: &Path, why: impl std::fmt::Display) -> Failure {
    Kind::Verification.because(format!("{} is damaged ({why}); restore it from a backup", path.display()))
}
