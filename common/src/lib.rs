//! What the agent and the tracker agree on: blocks, manifests, plans, statuses and connections.
//!
//! This crate serves the two programs. Their commands and the gRPC contract are the stable interfaces.

pub mod block;
pub mod capacity;
pub mod cli;
#[cfg(any(test, feature = "faults"))]
pub mod damage;
#[cfg(test)]
mod decoder_tests;
pub mod delivery;
pub mod durable;
pub mod failure;
pub mod fault;
pub mod heap;
pub mod holding;
pub mod ids;
pub mod image;
pub mod manifest;
pub mod metrics;
pub mod names;
pub mod net;
pub mod plan;
pub mod runs;
pub mod tag;
pub mod task;
pub mod time;
