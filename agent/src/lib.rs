//! A site's agent: it scans disks, keeps the library, and sends, receives and rebuilds images.
//!
//! This crate serves the two programs. Their commands and the gRPC contract are the stable interfaces.

mod agent;
pub mod cli;
pub mod client;
mod daemon;
#[cfg(test)]
mod decoder_tests;
mod deliver;
mod delta;
mod disk;
mod download;
mod export;
mod file;
mod hook;
mod layer;
mod library;
mod link;
mod manifest;
mod monitor;
mod offer;
mod prune;
mod queue;
mod receive;
mod removal;
mod retry;
mod scan;
mod send;
mod unpack;

pub use agent::Agent;
pub use daemon::{Daemon, DaemonOptions};
pub use library::Library;
pub use link::SiteService;
