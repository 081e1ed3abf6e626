//! The tracker: it knows which blocks every image shares with every other, and plans transfers.
//!
//! This crate serves the `tracker` program. Its commands and the gRPC contract are the stable interfaces.

mod analysis;
mod authority;
mod catalog;
pub mod cli;
mod fleet;
mod issuers;
mod service;
mod store;
mod web;
