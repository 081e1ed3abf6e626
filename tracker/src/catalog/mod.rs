//! All that the tracker knows, as typed rows in a store, and the steps that change them.
//!
//! No decision rests on this process's memory: every step reads what it needs, and commits only if that is unchanged.
//!
//! Each subject is a module of plain functions. One that takes the [`Catalog`] is a whole step, and one that takes a
//! [`Transaction`] is part of its caller's.

pub(crate) mod authority;
pub(crate) mod boots;
pub(crate) mod census;
pub(crate) mod certificates;
pub(crate) mod check;
pub(crate) mod chores;
mod clusters;
pub(crate) mod drafts;
pub(crate) mod errands;
mod fingerprints;
pub(crate) mod fleet;
mod format;
mod handle;
pub(crate) mod holdings;
pub(crate) mod images;
pub(crate) mod invitations;
pub(crate) mod jobs;
pub(crate) mod leases;
pub(crate) mod libraries;
pub(crate) mod manifests;
pub(crate) mod move_requests;
pub(crate) mod moves;
pub(crate) mod notices;
pub(crate) mod open;
pub(crate) mod orders;
pub(crate) mod pending;
pub(crate) mod plans;
pub(crate) mod presence;
pub(crate) mod quotas;
pub(crate) mod reclaim;
pub(crate) mod references;
pub(crate) mod relays;
pub(crate) mod releases;
pub(crate) mod retirement;
pub(crate) mod revocations;
pub(crate) mod rollout_rows;
pub(crate) mod rollouts;
pub(crate) mod rows;
pub(crate) mod savings;
pub(crate) mod settling;
mod site_moves;
pub(crate) mod sites;
mod sources;
pub(crate) mod stand_ins;
pub(crate) mod tag_rows;
pub(crate) mod tags;
pub(crate) mod terms;
#[cfg(test)]
mod tests;
mod transaction;
pub(crate) mod transfers;
mod upgrade;

pub(crate) use handle::Catalog;
pub(crate) use transaction::Transaction;
