//! Reclaims what removed images and abandoned announcements leave: parents first, and block ids last.

use std::time::Duration;

use blockferry_model::{failure::Result, time::Timestamp};
use blockferry_planner::matrix::ids_of;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Catalog, Transaction, fingerprints,
    nodes::{Body, Node, UnusedNode},
    row,
};

const LEASE: Duration = Duration::from_secs(60);
const ROWS_PER_STEP: usize = 512;

/// While it runs, an announcement leases all nodes: it relies on those that it was told are known.
#[derive(Serialize, Deserialize)]
struct Announcement {
    expires: Timestamp,
}
row!(Announcement, Announcements, by Uuid);

/// A page of block ids of which some may be in no cluster.
#[derive(Serialize, Deserialize)]
pub(super) struct UnusedBlocks;
row!(UnusedBlocks, UnusedBlocks, by u64);

impl Catalog {
    /// Takes or renews an announcement's lease, or with `false` gives it up.
    pub(crate) fn lease_nodes(&self, announcement: Uuid, keep: bool) -> Result<()> {
        // As a change to the matrix, so that no step of reclaiming that missed it can commit after it.
        self.write_matrix(|txn, _| {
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
    pub(crate) fn reclaim(&self) -> Result<bool> {
        self.write_matrix(|txn, _| {
            txn.volatile();
            let (lapsed, running): (Vec<_>, Vec<_>) =
                txn.all::<Announcement>()?.into_iter().partition(|(_, lease)| lease.expires.has_passed());
            lapsed.iter().for_each(|(id, _)| txn.delete::<Announcement>(id));
            Ok(running.is_empty() && (txn.reclaim_nodes()? || txn.reclaim_blocks()?))
        })
    }
}

impl Transaction<'_> {
    fn reclaim_nodes(&mut self) -> Result<bool> {
        let names: Vec<_> =
            self.first::<UnusedNode>(ROWS_PER_STEP)?.into_iter().map(|(name, _)| name).collect();
        let mut children = Vec::new();
        for (name, node) in names.iter().zip(self.require_many::<Node>(&names)?) {
            self.delete::<Node>(name);
            self.delete::<UnusedNode>(name);
            match node.body {
                Body::Branch(branch) => children.extend(branch.children.iter().map(|child| child.name)),
                Body::Span { layout, .. } => {
                    let pages = layout
                        .iter()
                        .map(ids_of)
                        .flat_map(|ids| ids.start / fingerprints::PAGE..ids.end.div_ceil(fingerprints::PAGE));
                    pages.for_each(|page| self.put(&page, &UnusedBlocks));
                }
            }
        }
        self.use_nodes(children, -1)?;
        Ok(!names.is_empty())
    }

    /// With no node unused, every span belongs to an image, so an id that is in no cluster is in no span.
    fn reclaim_blocks(&mut self) -> Result<bool> {
        let pages: Vec<_> =
            self.first::<UnusedBlocks>(ROWS_PER_STEP)?.into_iter().map(|(page, _)| page).collect();
        let owners = self.owners(
            &pages.iter().map(|page| page * fingerprints::PAGE..(page + 1) * fingerprints::PAGE).collect(),
        )?;
        self.free_blocks(&pages, |id| !owners.contains_key(&id.0))?;
        pages.iter().for_each(|page| self.delete::<UnusedBlocks>(page));
        Ok(!pages.is_empty())
    }
}
