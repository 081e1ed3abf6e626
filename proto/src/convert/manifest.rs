//! The nodes of a manifest.

use blockferry_model::{
    block::{Fingerprint, MAX_BLOCKS, MAX_SIZE},
    failure::{Malformed, ensure, fixed},
    manifest::{Branch, Child, MAX_CHILDREN, MAX_SPAN_BLOCKS, NodeName, Root, Seal, SpanNode},
};

use crate as proto;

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
