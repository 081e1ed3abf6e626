//! What a library tells the tracker about itself and the images that it holds.

use std::{collections::BTreeMap, fmt::Write};

use serde::{Deserialize, Serialize};

use crate::{
    ids::{ImageId, LibraryId},
    image::{Presence, Status},
    names::SiteName,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LibraryName {
    pub id: LibraryId,
    pub site: SiteName,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Holding {
    Available {
        path: String,
    },
    Staged,
    /// Its file has changed. The image has no status, but its own site still tries its spans.
    Suspect,
}

impl Holding {
    pub fn is_sound(&self) -> bool {
        *self != Self::Suspect
    }

    pub fn presence(&self) -> Presence {
        match self {
            Self::Available { path } => {
                Presence { status: Status::Available, staged: false, path: Some(path.clone()) }
            }
            Self::Staged => Presence { status: Status::Reconstitutable, staged: true, path: None },
            Self::Suspect => Presence::default(),
        }
    }

    pub fn state(&self) -> &'static str {
        match self {
            Self::Available { .. } => "available",
            Self::Staged => "staged",
            Self::Suspect => "suspect",
        }
    }
}

pub type Holdings = BTreeMap<ImageId, Holding>;

/// Lets a library and the tracker see that they agree without listing everything.
pub fn digest(holdings: &Holdings) -> [u8; 32] {
    // Hashing it all at once is many times quicker than line by line.
    let mut text = String::new();
    for (image, holding) in holdings {
        let path = if let Holding::Available { path } = holding { &path[..] } else { "" };
        let _ = write!(text, "{image} {} {path}\0", holding.state());
    }
    blake3::hash(text.as_bytes()).into()
}
