//! Objects never change, and are named by their content.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// A SHA-256, since that is what buckets and registries check an upload by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Name(#[serde(with = "hex")] pub(crate) [u8; 32]);

impl Name {
    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub(crate) fn path(&self) -> String {
        format!("objects/{self}")
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

impl FromStr for Name {
    type Err = hex::FromHexError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Object {
    #[serde(rename = "sha256")]
    pub(crate) name: Name,
    pub(crate) size: u64,
}

impl Object {
    /// No sum of sizes can overflow with this.
    pub(crate) const LARGEST: u64 = 1 << 30;

    pub(crate) fn of(bytes: &[u8]) -> Self {
        Self { name: Name::of(bytes), size: bytes.len() as u64 }
    }
}
