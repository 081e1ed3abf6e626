//! The manifest that a scan would give, if a made-up image were real.

use blockferry_model::{
    block::{Fingerprint, bytes_in},
    manifest::{Branch, Child, NodeName, Root, Seal, SpanNode, ends_branch, ends_span},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

pub(super) struct Manifest {
    pub(super) root: Root,
    pub(super) top: Node,
}

pub(super) struct Node {
    start: u64,
    pub(super) name: NodeName,
    pub(super) body: Body,
}

pub(super) enum Body {
    Span(SpanNode),
    Branch(Vec<Node>),
}

impl Manifest {
    pub(super) fn of(content: Vec<u64>) -> Self {
        let size = bytes_in(content.len() as u64);
        let fingerprints =
            content.into_iter().map(|block| Fingerprint(Xoshiro256PlusPlus::seed_from_u64(block).random()));
        let mut next = 0;
        let spans = groups(fingerprints, ends_span).into_iter().map(|fingerprints| {
            let start = next;
            next += fingerprints.len() as u64;
            let span = SpanNode { seal: Seal::of(&Fingerprint::pack(&fingerprints)), fingerprints };
            Node { start, name: span.name(), body: Body::Span(span) }
        });
        let mut level = branches_over(spans.collect());
        while level.len() > 1 {
            level = branches_over(level);
        }
        let top = level.remove(0);
        Self { root: Root { size, top: Some(Child { offset: 0, name: top.name }) }, top }
    }
}

pub(super) fn branch(children: &[Node]) -> Branch {
    let child = |node: &Node| Child { offset: node.start - children[0].start, name: node.name };
    Branch { children: children.iter().map(child).collect() }
}

fn branches_over(level: Vec<Node>) -> Vec<Node> {
    let node = |children: Vec<Node>| Node {
        start: children[0].start,
        name: branch(&children).name(),
        body: Body::Branch(children),
    };
    groups(level, |count, last| ends_branch(count, &last.name)).into_iter().map(node).collect()
}

fn groups<T>(items: impl IntoIterator<Item = T>, ends: impl Fn(usize, &T) -> bool) -> Vec<Vec<T>> {
    let (mut groups, mut open) = (Vec::new(), Vec::new());
    for item in items {
        let is_last = ends(open.len() + 1, &item);
        open.push(item);
        if is_last {
            groups.push(std::mem::take(&mut open));
        }
    }
    groups.extend(Some(open).filter(|open| !open.is_empty()));
    groups
}
