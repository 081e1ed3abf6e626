//! Where a store is, as people name it.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use blockferry_model::failure::{Kind, Result};

use super::postgres::Settings;

/// The name of the RocksDB store within a tracker's data directory.
pub(crate) const CATALOG: &str = "catalog";

#[derive(Clone)]
pub(crate) enum Location {
    /// A tracker's data directory, with RocksDB in it.
    Directory(PathBuf),
    Postgres(Box<Settings>),
}

impl Location {
    /// A `postgres://` URL, or else a directory. No error quotes the text, which may hold a password.
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let looks_remote = text.contains("://") || text.contains("password=");
        if looks_remote || text.starts_with("postgres:") {
            return Self::database(text);
        }
        let path = Path::new(text);
        let is_catalog = path.file_name() == Some(CATALOG.as_ref()) && path.join("CURRENT").exists();
        match path.parent() {
            None if text.is_empty() => Err(Kind::Usage.because("give a data directory or a postgres:// URL")),
            Some(_) if is_catalog => Ok(Self::Directory(blockferry_host::durable::parent(path).into())),
            _ => Ok(Self::Directory(path.into())),
        }
    }

    pub(crate) fn database(url: &str) -> Result<Self> {
        Settings::read(url, &|name| std::env::var(name).ok()).map(Box::new).map(Self::Postgres)
    }
}

/// With no password.
impl fmt::Display for Location {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(data) => data.display().fmt(formatter),
            Self::Postgres(settings) => settings.fmt(formatter),
        }
    }
}
