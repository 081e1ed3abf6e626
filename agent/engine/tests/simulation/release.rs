//! Makes up releases of a disk. Their spans and uuids are worked out here, apart from the product's scan.

use std::sync::Arc;

use blockferry_model::{
    block::{BLOCK, Checksum, Extent, Fingerprint, Position},
    ids::ImageId,
    manifest::{Branch, Child, Root, Seal, SpanNode, ends_branch, ends_span},
};
use rand::{prelude::*, rngs::SmallRng};

pub(crate) struct Block {
    /// Tells it from every other block of its world.
    pub(crate) serial: u64,
    /// What the catalog knows it by. Two blocks that share one stand for a collision of fingerprints.
    pub(crate) id: u64,
    bytes: Vec<u8>,
    fingerprint: Fingerprint,
}

/// None is a block of zeros. Only the last may be short.
pub(crate) type Content = Vec<Option<Arc<Block>>>;

pub(crate) struct Release {
    pub(crate) id: ImageId,
    pub(crate) content: Content,
    pub(crate) bytes: Vec<u8>,
    pub(crate) spans: Vec<(Extent, SpanNode)>,
    pub(crate) checksum: Checksum,
}

/// Makes blocks.
pub(crate) struct Mint {
    rng: SmallRng,
    made: u64,
}

impl Mint {
    pub(crate) fn new(seed: u64) -> Self {
        Self { rng: SmallRng::seed_from_u64(seed), made: 0 }
    }

    pub(crate) fn noise(&mut self, blocks: usize) -> Content {
        (0..blocks).map(|_| Some(self.fresh(BLOCK))).collect()
    }

    /// The next release: stretches of `parent` kept, moved, edited, repeated and replaced, with holes between.
    pub(crate) fn after(&mut self, parent: &Content) -> Content {
        let old = Vec::from_iter(parent.iter().flatten().filter(|block| block.bytes.len() == BLOCK).cloned());
        let (mut content, length) = (Content::new(), self.rng.random_range(36..64));
        while content.len() < length {
            let count = self.rng.random_range(1..7);
            let from = self.rng.random_range(0..old.len().max(1));
            let stretch = Vec::from_iter(old.iter().skip(from).take(count).cloned());
            match self.rng.random_range(0..100) {
                0..25 => content.extend(stretch.into_iter().map(Some)),
                25..50 => content.extend(stretch.iter().map(|block| Some(self.edited(block, false)))),
                50 => content.extend(stretch.iter().take(1).map(|block| Some(self.edited(block, true)))),
                51..55 => content.extend(vec![Some(self.fresh(BLOCK)); count]),
                55..58 => content.extend_from_within(..count.min(content.len())),
                58..78 => content.extend(vec![None; count.div_ceil(3)]),
                _ => content.extend(self.noise(count)),
            }
        }
        if self.rng.random_bool(0.3) {
            let bytes = self.rng.random_range(16..BLOCK);
            content.push(Some(self.fresh(bytes)));
        }
        content
    }

    fn fresh(&mut self, length: usize) -> Arc<Block> {
        let mut bytes = vec![0; length];
        self.rng.fill(&mut bytes[..]);
        self.block(bytes, None)
    }

    fn edited(&mut self, block: &Block, collides: bool) -> Arc<Block> {
        let (mut bytes, at) = (block.bytes.clone(), self.rng.random_range(0..BLOCK - 16));
        self.rng.fill(&mut bytes[at..at + 16]);
        self.block(bytes, collides.then_some(block.id))
    }

    fn block(&mut self, bytes: Vec<u8>, id: Option<u64>) -> Arc<Block> {
        self.made += 1;
        let fingerprint = Fingerprint::of_each([&bytes[..]])[0];
        Arc::new(Block { serial: self.made, id: id.unwrap_or(self.made), bytes, fingerprint })
    }
}

impl Release {
    pub(crate) fn of(content: Content) -> Self {
        let mut bytes = Vec::with_capacity(content.len() * BLOCK);
        for block in &content {
            bytes.extend_from_slice(block.as_ref().map_or(&[0; BLOCK][..], |block| &block.bytes));
        }
        let (mut spans, mut fingerprints, mut checksum) = (Vec::new(), Vec::new(), Checksum::default());
        for (index, block) in
            content.iter().enumerate().filter_map(|(index, block)| Some((index, block.as_ref()?)))
        {
            fingerprints.push(block.fingerprint);
            if ends_span(fingerprints.len(), &block.fingerprint)
                || content.get(index + 1).is_none_or(Option::is_none)
            {
                let start = index + 1 - fingerprints.len();
                let seal = Seal::of(&bytes[start * BLOCK..bytes.len().min((index + 1) * BLOCK)]);
                checksum ^= Checksum::of(&fingerprints);
                let extent = Position(start as u64).extent(fingerprints.len() as u64);
                spans.push((extent, SpanNode { seal, fingerprints: std::mem::take(&mut fingerprints) }));
            }
        }
        let leaves = spans.iter().map(|(extent, node)| Child { offset: extent.start.0, name: node.name() });
        let id = Root { size: bytes.len() as u64, top: top_of(leaves.collect()) }.image();
        Self { id, content, bytes, spans, checksum }
    }

    /// Whole blocks, with zeros past the end.
    pub(crate) fn blocks(&self, extent: Extent) -> Vec<u8> {
        let (range, length) = (extent.in_buffer(Position(0)), self.bytes.len());
        let mut blocks = self.bytes[range.start.min(length)..range.end.min(length)].to_vec();
        blocks.resize(range.len(), 0);
        blocks
    }
}

fn top_of(nodes: Vec<Child>) -> Option<Child> {
    let (mut above, mut start, mut branch) = (Vec::new(), 0, Branch::default());
    for (index, node) in nodes.iter().enumerate() {
        if branch.children.is_empty() {
            start = node.offset;
        }
        branch.children.push(Child { offset: node.offset - start, name: node.name });
        if ends_branch(branch.children.len(), &node.name) || index + 1 == nodes.len() {
            above.push(Child { offset: start, name: std::mem::take(&mut branch).name() });
        }
    }
    if above.len() > 1 { top_of(above) } else { above.pop() }
}
