//! The nodes of drafts. Nothing proves what a draft says of a span, so its nodes are stored under stand-ins for their
//! names. Only the announcement that sent them can compute those, so no other manifest ever rests on them.

use std::collections::{BTreeMap, HashSet};

use blockferry_model::{
    failure::Result,
    manifest::{Branch, Child, DraftSpan, NodeName},
};
use blockferry_planner::matrix::Layout;
use uuid::Uuid;

use super::{
    fingerprints,
    handle::Catalog,
    manifests::{NODES_PER_READ, lay_out, put_unused, summarize, use_nodes, vanished},
    rows::{Body, Node},
    transaction::Transaction,
};

/// One announcement's secret.
#[derive(Clone, Copy)]
pub(crate) struct Salt(Uuid);

impl Salt {
    pub(crate) fn random() -> Self {
        Self(Uuid::new_v4())
    }

    fn stand_in(self, name: &NodeName) -> NodeName {
        let mut hasher = blake3::Hasher::new();
        NodeName(
            hasher.update(b"blockferry draft\n").update(self.0.as_bytes()).update(&name.0).finalize().into(),
        )
    }
}

/// Where each of these nodes is stored, if it is: under its name, or else under this draft's stand-in for that.
pub(super) fn locate(txn: &mut Transaction, salt: Salt, names: &[NodeName]) -> Result<Vec<Option<NodeName>>> {
    let mut places = Vec::new();
    for batch in names.chunks(NODES_PER_READ) {
        let is_real = Vec::from_iter(txn.get_many::<Node>(batch)?.iter().map(Option::is_some));
        let others = batch.iter().zip(&is_real).filter(|(_, is_real)| !**is_real);
        let stand_ins = Vec::from_iter(others.map(|(name, _)| salt.stand_in(name)));
        let mut drafted = txn.get_many::<Node>(&stand_ins)?.into_iter().zip(stand_ins);
        places.extend(batch.iter().zip(is_real).map(|(&name, is_real)| match is_real {
            true => Some(name),
            false => drafted.next().and_then(|(node, place)| node.map(|_| place)),
        }));
    }
    Ok(places)
}

/// For each of these nodes, whether a draft has yet to give it.
pub(crate) fn lacking(catalog: &Catalog, salt: Salt, names: &[NodeName]) -> Result<Vec<bool>> {
    catalog.read(|txn| Ok(locate(txn, salt, names)?.iter().map(Option::is_none).collect()))
}

pub(crate) fn store_spans(
    catalog: &Catalog,
    salt: Salt,
    spans: &[(NodeName, DraftSpan)],
    lent: &Layout,
) -> Result<()> {
    let names = Vec::from_iter(spans.iter().map(|(name, _)| *name));
    catalog.write_matrix(|txn, counters| {
        txn.volatile();
        // Each once: the ids of a node that was overwritten would never be reclaimed.
        let (places, mut seen) = (locate(txn, salt, &names)?, HashSet::new());
        let new = spans.iter().zip(places).filter(|((name, _), place)| place.is_none() && seen.insert(name));
        let new = Vec::from_iter(new.map(|(span, _)| span));
        let blocks = Vec::from_iter(new.iter().flat_map(|(_, span)| &span.hints).copied());
        let mut ids = fingerprints::likely_ids(txn, counters, &blocks, lent)?.into_iter();
        for (name, span) in new {
            let (layout, summary) = lay_out(ids.by_ref().take(span.hints.len()));
            put_unused(txn, &salt.stand_in(name), summary, Body::DraftSpan { name: *name, layout });
        }
        Ok(())
    })
}

/// A branch whose children are all real is real itself.
pub(crate) fn store_branches(catalog: &Catalog, salt: Salt, branches: &[Branch]) -> Result<()> {
    let branches: BTreeMap<_, _> = branches.iter().map(|branch| (branch.name(), branch)).collect();
    let names = Vec::from_iter(branches.keys().copied());
    catalog.write_matrix(|txn, _| {
        txn.volatile();
        let new = branches.iter().zip(locate(txn, salt, &names)?).filter(|(_, place)| place.is_none());
        let new = Vec::from_iter(new.map(|(branch, _)| branch));
        let children =
            Vec::from_iter(new.iter().flat_map(|(_, branch)| &branch.children).map(|child| child.name));
        let places: Vec<_> =
            locate(txn, salt, &children)?.into_iter().collect::<Option<_>>().ok_or_else(vanished)?;
        let (summaries, mut places) = (use_nodes(txn, places.iter().copied(), 1)?, places.into_iter());
        for (name, &branch) in new {
            let children =
                branch.children.iter().zip(&mut places).map(|(child, name)| Child { name, ..*child });
            let stored = Branch { children: children.collect() };
            let summary = summarize(&stored, &summaries)?;
            if stored == *branch {
                put_unused(txn, name, summary, Body::Branch(stored));
            } else {
                put_unused(txn, &salt.stand_in(name), summary, Body::DraftBranch(stored));
            }
        }
        Ok(())
    })
}
