//! The nodes of all manifests, each stored once. Children are stored before their parents, so a node that
//! is here has all that lies under it. A draft's nodes lie among them, under names that no real node has.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    block::{Checksum, Extent, MAX_BLOCKS, Position},
    failure::{Failure, Kind, Result, ensure},
    manifest::{Branch, MAX_HEIGHT, Mark, NodeName, Root, Span, SpanNode},
    runs::{MAX_RUNS, Run},
};
use blockferry_planner::matrix::{BlockId, Layout};

use super::{
    fingerprints,
    handle::Catalog,
    rows::{Body, Node, Summary, UnusedNode},
    transaction::Transaction,
};

pub(super) const NODES_PER_READ: usize = 2048;

/// What a plan's spans are to be held against. An agent of the first release knows only seals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Marks {
    Seals,
    Names,
}

/// Nodes can be reclaimed under an announcement whose lease has run out. Starting again mends that.
pub(super) fn vanished() -> Failure {
    Kind::Interrupted.because("part of the manifest is missing; announce the image again")
}

fn unsealed() -> Failure {
    Kind::Unreachable.because(
        "the tracker has only a draft of the image's manifest, which an agent of the first release cannot use; \
         run `agent add` on its file where it was pushed from, or upgrade Blockferry",
    )
}

/// For each of these nodes, whether the catalog lacks it.
pub(crate) fn lacking(catalog: &Catalog, names: &[NodeName]) -> Result<Vec<bool>> {
    catalog.read(|txn| {
        let mut lacking = Vec::new();
        for batch in names.chunks(NODES_PER_READ) {
            let nodes = txn.get_many::<Node>(batch)?;
            lacking.extend(nodes.iter().map(Option::is_none));
        }
        Ok(lacking)
    })
}

/// Stores spans under the names that their content gives them.
pub(crate) fn store_spans(catalog: &Catalog, spans: &[SpanNode]) -> Result<()> {
    let names: Vec<_> = spans.iter().map(SpanNode::name).collect();
    catalog.write_matrix(|txn, counters| {
        txn.volatile();
        let known = txn.get_many::<Node>(&names)?;
        let new: Vec<_> = names
            .iter()
            .zip(spans)
            .zip(known)
            .filter_map(|(span, known)| known.is_none().then_some(span))
            .collect();
        let fingerprints: Vec<_> = new.iter().flat_map(|(_, span)| &span.fingerprints).copied().collect();
        let mut ids = fingerprints::block_ids(txn, counters, &fingerprints)?.into_iter();
        for (name, span) in new {
            let (layout, summary) = lay_out(ids.by_ref().take(span.fingerprints.len()));
            let summary = Summary { checksum: Checksum::of(&span.fingerprints), ..summary };
            put_unused(txn, name, summary, Body::Span { seal: span.seal, layout });
        }
        Ok(())
    })
}

/// The span that has these blocks, less its checksum.
pub(super) fn lay_out(ids: impl Iterator<Item = BlockId>) -> (Layout, Summary) {
    let mut layout = Layout::default();
    ids.for_each(|id| _ = layout.append(id, 1));
    let (blocks, runs) = (layout.end().0, layout.len() as u64);
    (layout, Summary { reach: blocks, blocks, runs, ..Summary::default() })
}

pub(crate) fn store_branches(catalog: &Catalog, branches: &[Branch]) -> Result<()> {
    let branches: BTreeMap<_, _> = branches.iter().map(|branch| (branch.name(), branch)).collect();
    catalog.write_matrix(|txn, _| {
        txn.volatile();
        let known = txn.get_many::<Node>(branches.keys())?;
        let new: Vec<_> = branches
            .iter()
            .zip(known)
            .filter_map(|(branch, known)| known.is_none().then_some(branch))
            .collect();
        let children =
            use_nodes(txn, new.iter().flat_map(|(_, branch)| &branch.children).map(|child| child.name), 1)?;
        for (name, &branch) in new {
            put_unused(txn, name, summarize(branch, &children)?, Body::Branch(branch.clone()));
        }
        Ok(())
    })
}

pub(super) fn summarize(branch: &Branch, children: &BTreeMap<NodeName, Summary>) -> Result<Summary> {
    let mut sum = Summary { height: children[&branch.children[0].name].height + 1, ..Summary::default() };
    for (offset, child) in branch.children.iter().map(|child| (child.offset, children[&child.name])) {
        ensure(child.height + 1 == sum.height, "a manifest's branches are uneven")?;
        ensure(offset >= sum.reach, "a manifest's spans overlap")?;
        (sum.reach, sum.blocks, sum.runs) =
            (offset + child.reach, sum.blocks + child.blocks, sum.runs + child.runs);
        sum.checksum ^= child.checksum;
    }
    ensure(sum.height <= MAX_HEIGHT, "a manifest is too deep")?;
    ensure(sum.reach <= MAX_BLOCKS, "the image is larger than 256 TiB")?;
    ensure(sum.runs <= MAX_RUNS as u64, "the image has more than 2^26 runs of blocks")?;
    Ok(sum)
}

pub(super) fn put_unused(txn: &mut Transaction, name: &NodeName, summary: Summary, body: Body) {
    txn.put(name, &Node { uses: 0, summary, body });
    txn.put(name, &UnusedNode);
}

/// Counts one use more, or fewer, for each time that a node is named.
pub(super) fn use_nodes(
    txn: &mut Transaction,
    names: impl IntoIterator<Item = NodeName>,
    step: i64,
) -> Result<BTreeMap<NodeName, Summary>> {
    let mut steps = BTreeMap::new();
    names.into_iter().for_each(|name| *steps.entry(name).or_default() += step);
    let nodes = txn.get_many::<Node>(steps.keys())?;
    let count = |((name, step), node): ((NodeName, i64), Option<Node>)| {
        let mut node = node.ok_or_else(vanished)?;
        if node.uses == 0 {
            txn.delete::<UnusedNode>(&name);
        }
        node.uses = node.uses.saturating_add_signed(step);
        if node.uses == 0 {
            txn.put(&name, &UnusedNode);
        }
        txn.put(&name, &node);
        Ok((name, node.summary))
    };
    steps.into_iter().zip(nodes).map(count).collect()
}

/// An image's spans and its layout, from its manifest.
pub(super) fn walk(txn: &mut Transaction, root: &Root, marks: Marks) -> Result<(Vec<Span>, Layout)> {
    let mut walked = (Vec::new(), Layout::default());
    descend(txn, &Vec::from_iter(root.top.map(|top| (root.start(), top.name))), marks, &mut walked)?;
    Ok(walked)
}

fn descend(
    txn: &mut Transaction,
    level: &[(Position, NodeName)],
    marks: Marks,
    walked: &mut (Vec<Span>, Layout),
) -> Result<()> {
    for batch in level.chunks(NODES_PER_READ) {
        let names: BTreeSet<_> = batch.iter().map(|(_, name)| *name).collect();
        let nodes: BTreeMap<_, Node> = names.iter().zip(txn.require_many(&names)?).collect();
        let mut below = Vec::new();
        for (start, name) in batch {
            let (mark, layout) = match (&nodes[name].body, marks) {
                (Body::Branch(branch) | Body::DraftBranch(branch), _) => {
                    below.extend(branch.children.iter().map(|child| (*start + child.offset, child.name)));
                    continue;
                }
                (Body::Span { seal, layout }, Marks::Seals) => (Mark::Seal(*seal), layout),
                (Body::Span { layout, .. }, Marks::Names) => (Mark::Name(*name), layout),
                (Body::DraftSpan { name, layout }, Marks::Names) => (Mark::Name(*name), layout),
                (Body::DraftSpan { .. }, Marks::Seals) => return Err(unsealed()),
            };
            walked.0.push(Span { extent: Extent { start: *start, blocks: layout.end().0 }, mark });
            layout.iter().for_each(|run| walked.1.push(Run { at: *start + run.at.0, ..*run }));
        }
        descend(txn, &below, marks, walked)?;
    }
    Ok(())
}
