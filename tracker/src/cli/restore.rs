//! A backup knows when and where it was made, so that whoever starts from it gets back the revocations made since,
//! or is told that they may be lost.

use std::{
    fs,
    path::{Path, PathBuf},
};

use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::{authority::Authority, store::CATALOG};

/// It lies among RocksDB's files, since a restore may take nothing else. RocksDB passes over names that are not its own.
const FILE: &str = "backup.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Provenance {
    made: Timestamp,
    /// The data directory that the authority was copied from.
    data: Option<PathBuf>,
}

impl Provenance {
    pub(super) fn now(data: Option<&Path>) -> Self {
        let data = data.and_then(|data| data.canonicalize().ok()).filter(|data| data.to_str().is_some());
        Self { made: Timestamp::now(), data }
    }

    pub(super) fn write(&self, catalog: &Path) -> Result<()> {
        let text = serde_json::to_vec(self).map_err(|error| Kind::Other.because(error))?;
        durable::write("backup.origin", &catalog.join(FILE), &text, 0o644)
    }

    /// Some if the directory's catalog is a backup that no tracker has served yet.
    pub(super) fn of(data: &Path) -> Result<Option<Self>> {
        let path = data.join(CATALOG).join(FILE);
        let parse = |text: Vec<u8>| serde_json::from_slice(&text).on("read", &path);
        durable::absent_is_none(fs::read(&path)).on("read", &path)?.map(parse).transpose()
    }

    pub(super) fn forget(data: &Path) -> Result<()> {
        durable::remove("backup.served", &data.join(CATALOG).join(FILE))
    }

    /// Gives `authority`, which is that of `data`, what the original has noted since, if that is still to be had.
    /// Returns what to warn of.
    pub(super) fn catch_up(&self, data: &Path, authority: Option<&Authority>) -> String {
        let lost =
            format!("this catalog is a backup of {}: set again each tag that has moved since", self.made);
        let Some(authority) = authority else { return lost };
        let elsewhere = self
            .data
            .as_deref()
            .filter(|first_home| data.canonicalize().is_ok_and(|data| data != *first_home));
        if let Some(first_home) = elsewhere
            && let Ok(Some(original)) = Authority::existing(first_home)
            && authority.is_copy_of(&original)
            && authority.learn_from(&original).is_ok()
        {
            return format!(
                "{lost}. The revocations in {} still hold",
                Authority::directory(first_home).display()
            );
        }
        format!(
            "{lost}. Unless {} outlived the old catalog, credentials that were revoked since then work again: \
             `tracker revoke` each of them again",
            Authority::directory(data).display()
        )
    }
}
