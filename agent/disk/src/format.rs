//! The formats that a disk is read in, and what a library remembers of one.

use std::{fmt, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::file::stored_path;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Raw,
    Qcow2,
    Vmdk,
    Vhd,
    Vhdx,
    Vdi,
}

impl Format {
    const ALL: [Self; 6] = [Self::Raw, Self::Qcow2, Self::Vmdk, Self::Vhd, Self::Vhdx, Self::Vdi];

    /// What qemu calls it.
    pub fn driver(self) -> &'static str {
        ["raw", "qcow2", "vmdk", "vpc", "vhdx", "vdi"][self as usize]
    }

    pub(super) fn of_driver(driver: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|format| format.driver().as_bytes() == driver)
    }
}

impl fmt::Display for Format {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

/// How to read a file again. The default is a lone raw file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Form {
    pub format: Format,
    /// The backing files, data files and extents that it read when its content was last proved.
    #[serde(skip_serializing_if = "Vec::is_empty", with = "stored_path::list")]
    pub parts: Vec<PathBuf>,
    /// Where parts may lie, besides its own directory.
    #[serde(skip_serializing_if = "Vec::is_empty", with = "stored_path::list")]
    pub allowed: Vec<PathBuf>,
    /// The link in another directory through which it was added. The names of its parts count from there.
    #[serde(skip_serializing_if = "Option::is_none", with = "stored_path::optional")]
    pub link: Option<PathBuf>,
    /// The working directory when it was added, from which the name of a data file counts.
    #[serde(skip_serializing_if = "Option::is_none", with = "stored_path::optional")]
    pub added_from: Option<PathBuf>,
}

/// What a user says that a file is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Declared {
    #[default]
    Auto,
    Raw,
    Qcow2,
    Vmdk,
    #[value(alias = "vpc")]
    Vhd,
    Vhdx,
    Vdi,
    Hyperlayer,
    #[value(name = "raw.gz")]
    RawGzip,
    #[value(name = "raw.xz")]
    RawXz,
    #[value(name = "raw.zst")]
    RawZstd,
    #[value(name = "raw.tar")]
    RawTar,
    #[value(name = "raw.bz2")]
    RawBzip2,
    #[value(name = "raw.lz4")]
    RawLz4,
    #[value(name = "raw.lzma")]
    RawLzma,
    #[value(name = "raw.zip")]
    RawZip,
    // Android's sparse image.
    Simg,
}

impl fmt::Display for Declared {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = clap::ValueEnum::to_possible_value(self).ok_or(fmt::Error)?;
        formatter.write_str(value.get_name())
    }
}
