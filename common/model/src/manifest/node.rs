//! The nodes of a manifest and their names.
//!
//! A node knows nothing of its own place, so data that has moved keeps its nodes.

use uuid::Uuid;

use crate::{
    block::{Fingerprint, Position},
    ids::ImageId,
};

const MIN_CHILDREN: usize = 4;
pub const MAX_CHILDREN: usize = 128;
/// Enough for the most spans under the fewest children.
pub const MAX_HEIGHT: u8 = 14;

/// Whether a branch that has reached `children` ends with the child `last`.
pub fn ends_branch(children: usize, last: &NodeName) -> bool {
    children >= MAX_CHILDREN || (children >= MIN_CHILDREN && last.0[0].is_multiple_of(32))
}

/// BLAKE3 over a span's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seal(pub [u8; 32]);

impl Seal {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    /// The uuid of the image whose own seal this is.
    pub fn image(self) -> ImageId {
        ImageId(Uuid::new_v8(std::array::from_fn(|index| self.0[index])))
    }
}

/// BLAKE3 over all that a node says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeName(pub [u8; 32]);

fn hasher(kind: &str) -> blake3::Hasher {
    let mut hasher = blake3::Hasher::new();
    hasher.update(kind.as_bytes());
    hasher
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SpanNode {
    pub seal: Seal,
    pub fingerprints: Vec<Fingerprint>,
}

impl SpanNode {
    pub fn name(&self) -> NodeName {
        let mut hasher = hasher("blockferry span\n");
        NodeName(hasher.update(&self.seal.0).update(&Fingerprint::pack(&self.fingerprints)).finalize().into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Child {
    /// Blocks from the start of the parent.
    pub offset: u64,
    pub name: NodeName,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Branch {
    pub children: Vec<Child>,
}

impl Branch {
    pub fn name(&self) -> NodeName {
        let mut hasher = hasher("blockferry branch\n");
        for child in &self.children {
            hasher.update(&child.offset.to_le_bytes()).update(&child.name.0);
        }
        NodeName(hasher.finalize().into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Root {
    pub size: u64,
    /// The top branch, unless the image is all zeros.
    pub top: Option<Child>,
}

impl Root {
    pub fn seal(&self) -> Seal {
        let mut hasher = hasher("blockferry image\n");
        hasher.update(&self.size.to_le_bytes());
        if let Some(top) = self.top {
            hasher.update(&top.offset.to_le_bytes()).update(&top.name.0);
        }
        Seal(hasher.finalize().into())
    }

    pub fn image(&self) -> ImageId {
        self.seal().image()
    }

    pub fn start(&self) -> Position {
        Position(self.top.map_or(0, |top| top.offset))
    }
}
