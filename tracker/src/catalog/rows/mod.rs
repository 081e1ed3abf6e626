//! The catalog's rows, and all that decides their bytes.
//!
//! No type of the model's is stored as it is. Each is converted here to a form made of numbers, text and lists, so a
//! change elsewhere cannot change the format. A change here does: see `catalog::format`.

mod access;
mod fleet;
mod form;
#[cfg(test)]
mod golden;
mod images;
mod keys;
mod libraries;
mod manifests;
mod matrix;
mod quotas;
mod row;
mod tags;
mod transfers;
mod values;

pub(crate) use access::{Certificate, Enrollment, Invited, Revocation, SharedAuthority};
pub(crate) use fleet::{ChoreRow, DeletedTag, Enlisted, Errands, JointMoves, Spreading};
pub(crate) use form::{decode, encode, stored_size};
pub(crate) use images::{BootRow, Draft, Drafts, ImageRow, LayoutPart, Numbered};
pub(crate) use keys::RowKey;
pub(crate) use libraries::{DaemonRow, HoldingsRow, LibraryRow, SiteRow};
pub(crate) use manifests::{
    Alike, Announcement, Body, Node, Page, Prefix, Summary, UnusedBlocks, UnusedNode,
};
pub(crate) use matrix::{ClusterOfSet, Counters, IndexPage};
pub(crate) use quotas::{Payer, Quota};
pub(crate) use row::{Format, Row, Upgrade};
pub(crate) use tags::{PendingMove, PendingMoves, Reach, TagRow, TagsRevision};
pub(crate) use transfers::{Relayed, Savings, Started, State, Transfer};
