//! Reclaims what removed images and abandoned announcements leave: parents first, and block ids last.

use std::time::Duration;

use blockferry_model::{failure::Result, time::Timestamp};
use blockferry_planner::matrix::ids_of;
use uuid::Uuid;

use super::{
    clusters, fingerprints,
    handle::Catalog,
    manifests,
    rows::{Announcement, Body, Node, UnusedBlocks, UnusedNode},
    transaction::Transaction,
};

const LEASE: Duration = Duration::from_secs(60);
const ROWS_PER_STEP: usize = 512;

/// Takes or renews an announcement's lease, or with `false` gives it up.
pub(crate) fn lease_nodes(catalog: &Catalog, announcement: Uuid, keep: bool) -> Result<()> {
    // This changes the counters, so a step of reclaiming that began before the lease conflicts with it.
    catalog.write_matrix(|txn, _| {
        txn.volatile();
        if keep {
            txn.put(&announcement, &Announcement { expires: Timestamp::now() + LEASE })
        } else {
            txn.delete::<Announcement>(&announcement)
        }
        Ok(())
    })
}

/// Does one bounded step, and says whether there may be more.
pub(crate) fn step(catalog: &Catalog) -> Result<bool> {
    catalog.write_matrix(|txn, _| {
        txn.volatile();
        let (lapsed, running): (Vec<_>, Vec<_>) =
            txn.all::<Announcement>()?.into_iter().partition(|(_, lease)| lease.expires.has_passed());
        lapsed.iter().for_each(|(id, _)| txn.delete::<Announcement>(id));
        Ok(running.is_empty() && (reclaim_nodes(txn)? || reclaim_blocks(txn)?))
    })
}

fn reclaim_nodes(txn: &mut Transaction) -> Result<bool> {
    let names: Vec<_> = txn.first::<UnusedNode>(ROWS_PER_STEP)?.into_iter().map(|(name, _)| name).collect();
    let mut children = Vec::new();
    for (name, node) in names.iter().zip(txn.require_many::<Node>(&names)?) {
        txn.delete::<Node>(name);
        txn.delete::<UnusedNode>(name);
        match node.body {
            Body::Branch(branch) | Body::DraftBranch(branch) => {
                children.extend(branch.children.iter().map(|child| child.name))
            }
            Body::Span { layout, .. } | Body::DraftSpan { layout, .. } => {
                let pages = layout
                    .iter()
                    .map(ids_of)
                    .flat_map(|ids| ids.start / fingerprints::PAGE..ids.end.div_ceil(fingerprints::PAGE));
                pages.for_each(|page| txn.put(&page, &UnusedBlocks));
            }
        }
    }
    manifests::use_nodes(txn, children, -1)?;
    Ok(!names.is_empty())
}

/// With no node unused, every span belongs to an image, so an id that is in no cluster is in no span.
fn reclaim_blocks(txn: &mut Transaction) -> Result<bool> {
    let pages: Vec<_> = txn.first::<UnusedBlocks>(ROWS_PER_STEP)?.into_iter().map(|(page, _)| page).collect();
    let owners = clusters::owners(
        txn,
        &pages.iter().map(|page| page * fingerprints::PAGE..(page + 1) * fingerprints::PAGE).collect(),
    )?;
    fingerprints::free_blocks(txn, &pages, |id| !owners.contains_key(&id.0))?;
    pages.iter().for_each(|page| txn.delete::<UnusedBlocks>(page));
    Ok(!pages.is_empty())
}
