//! The nodes of a manifest and their names.
//!
//! A node knows nothing of its own place, so data that has moved keeps its nodes.

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{MAX_SPAN_BLOCKS, Seal};
use crate::{
    block::{Fingerprint, MAX_BLOCKS, MAX_SIZE, Position},
    failure::{Malformed, ensure, fixed},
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

/// BLAKE3 over all that a node says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Child {
    /// Blocks from the start of the parent.
    pub offset: u64,
    pub name: NodeName,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
        let seal = self.seal();
        ImageId(Uuid::new_v8(std::array::from_fn(|index| seal.0[index])))
    }

    pub fn start(&self) -> Position {
        Position(self.top.map_or(0, |top| top.offset))
    }
}

impl From<SpanNode> for proto::Span {
    fn from(span: SpanNode) -> Self {
        Self { seal: span.seal.0.into(), fingerprints: Fingerprint::pack(&span.fingerprints) }
    }
}

impl TryFrom<proto::Span> for SpanNode {
    type Error = Malformed;
    fn try_from(span: proto::Span) -> Result<Self, Malformed> {
        let fingerprints = Fingerprint::unpack(&span.fingerprints)?;
        ensure((1..=MAX_SPAN_BLOCKS).contains(&fingerprints.len()), "a span is empty or too long")?;
        Ok(Self { seal: Seal(fixed(&span.seal)?), fingerprints })
    }
}

impl From<&Branch> for proto::Branch {
    fn from(branch: &Branch) -> Self {
        Self {
            offsets: branch.children.iter().map(|child| child.offset).collect(),
            names: branch.children.iter().flat_map(|child| child.name.0).collect(),
        }
    }
}

impl TryFrom<proto::Branch> for Branch {
    type Error = Malformed;
    fn try_from(branch: proto::Branch) -> Result<Self, Malformed> {
        let proto::Branch { offsets, names } = branch;
        ensure((1..=MAX_CHILDREN).contains(&offsets.len()), "a branch is empty or too wide")?;
        ensure(names.len() == offsets.len() * 32, "a branch has not one name for each child")?;
        ensure(offsets[0] == 0, "a branch does not start with its first child")?;
        ensure(offsets.iter().all(|&offset| offset < MAX_BLOCKS), "a child lies past the largest image")?;
        let names = names.as_chunks().0.iter().copied().map(NodeName);
        Ok(Self {
            children: offsets.into_iter().zip(names).map(|(offset, name)| Child { offset, name }).collect(),
        })
    }
}

impl From<Root> for proto::Root {
    fn from(root: Root) -> Self {
        Self {
            size: root.size,
            start: root.start().0,
            top: root.top.map_or(Vec::new(), |top| top.name.0.into()),
        }
    }
}

impl TryFrom<proto::Root> for Root {
    type Error = Malformed;
    fn try_from(root: proto::Root) -> Result<Self, Malformed> {
        ensure(root.size <= MAX_SIZE && root.start < MAX_BLOCKS, "the image is larger than 256 TiB")?;
        let top = match root.top.as_slice() {
            [] => None,
            name => Some(Child { offset: root.start, name: NodeName(fixed(name)?) }),
        };
        Ok(Self { size: root.size, top })
    }
}
