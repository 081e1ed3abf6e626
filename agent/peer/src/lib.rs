//! An agent's ways to the tracker and to other agents, over gRPC.
//!
//! To the engine, the tracker is a [`TrackerPlanner`] and another agent is a supply. To that agent, this one is
//! a [`Sender`].

mod backoff;
pub mod client;
#[cfg(test)]
mod decoder_tests;
mod fetch;
mod frames;
mod link;
mod planner;
mod registrar;
mod send;
mod service;
mod spool;

pub use backoff::backoff;
pub use link::Links;
pub use planner::TrackerPlanner;
pub use registrar::{Ahead, DraftWish, Followed, Postponed, Registrar, Survey};
pub use send::Sender;
pub use service::SiteService;
