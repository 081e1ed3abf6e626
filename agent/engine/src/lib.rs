//! Makes extents of an image true at this site, from whatever can supply them.
//!
//! It knows no network. A [`Planner`] says where blocks are to come from, and each [`Supply`] yields them. Neither is
//! trusted: every span is held against the image's outline, and the outline against its uuid.
//!
//! `transfer.rs` has the steps of a transfer in order. The other modules are its details.

mod assembly;
mod attempt;
mod bases;
mod convoy;
mod demands;
mod fetch;
mod ledger;
mod load;
mod local;
mod loss;
mod placing;
mod planner;
mod prepare;
mod reflink;
mod rescue;
mod silence;
mod stride;
mod supply;
mod transfer;
mod view;
mod workers;

pub use demands::Priority;
pub use local::{LocalImage, plan_from_manifests};
pub use planner::Planner;
pub use rescue::rescue;
pub use silence::Silence;
pub use supply::{
    Arrival, Bases, MOST_BUFFERED, Mode, Patch, Request, Supply, WholeImages, scratch, sequence,
};
pub use transfer::{Claim, Engine, Transfer};
pub use view::View;
pub use workers::{Spawn, Workers};
