//! The rows of quotas.

use std::{collections::BTreeSet, fmt};

use blockferry_model::{
    ids::{ImageId, LibraryId},
    names::SiteName,
};

use super::{form::record, keys::RowKey, row::row};
use crate::store::Key;

/// Whom a transfer counts against.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Payer {
    Publisher(SiteName),
    Site(SiteName),
}

impl Payer {
    /// Its kind, as an option spells it, and its name.
    pub(crate) fn parts(&self) -> (&'static str, &SiteName) {
        match self {
            Self::Publisher(name) => ("publisher", name),
            Self::Site(name) => ("site", name),
        }
    }
}

impl fmt::Display for Payer {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (kind, name) = self.parts();
        write!(formatter, "the {kind} {name}")
    }
}

impl RowKey for Payer {
    fn encode(&self) -> Key {
        let (kind, name) = self.parts();
        format!("{kind} {name}").into()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        match str::from_utf8(bytes).ok()?.split_once(' ')? {
            ("publisher", name) => name.parse().ok().map(Self::Publisher),
            ("site", name) => name.parse().ok().map(Self::Site),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Quota {
    pub(crate) bytes: Option<u64>,
    pub(crate) transfers: Option<u32>,
    /// What a publisher has had sent, and where. Some of it may have been removed since.
    pub(crate) placed: BTreeSet<(LibraryId, ImageId)>,
}
record!(Quota { bytes: Option<u64>, transfers: Option<u32>, placed: BTreeSet<(LibraryId, ImageId)> });
row!(Quota, Meta, under "quota ", by Payer);
