//! The `agent` program: its commands and its daemon. It wires the crates beneath it together.
//!
//! This crate serves the two programs. Their commands and the gRPC contract are the stable interfaces.

mod agent;
mod chores;
pub mod cli;
mod daemon;
mod depots;
mod download;
mod export;
mod nbd;
mod reference;
mod removal;
mod retry;
mod shell;
mod signing;
mod transfer;
mod trust;

pub use agent::Agent;
pub use blockferry_depot::Location;
pub use blockferry_library::Library;
pub use blockferry_peer::{SiteService, client};
pub use daemon::{Daemon, DaemonOptions};
pub use depots::LocationParser;
