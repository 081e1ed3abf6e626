//! Housekeeping at a site, which a command there does itself, and a daemon does for a command elsewhere.

use std::collections::BTreeSet;

use crate::{failure::Failure, ids::ImageId, names::ImageName};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Chore {
    Remove(BTreeSet<ImageId>),
    Prune {
        keep: usize,
        dry_run: bool,
    },
    Pin {
        image: ImageId,
        pinned: bool,
    },
    /// One image, or all.
    Verify(Option<ImageId>),
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    pub items: Vec<Item>,
    pub warnings: Vec<String>,
    /// What the command is to end with, once it has shown the items.
    pub failure: Option<Failure>,
}

/// What became of one image, or of one of its files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Item {
    pub image: ImageId,
    pub name: Option<ImageName>,
    pub path: Option<String>,
    pub fate: Fate,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It was removed, or it matches.
    Done,
    /// It was spared, or could not be checked, for this reason.
    Left(String),
    /// It differs in this way.
    Differs(String),
}
