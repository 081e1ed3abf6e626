//! What all of Blockferry agrees on: blocks, manifests, plans, names and failures.
//!
//! It is plain values and functions of them. It opens no file or socket, and knows no runtime and no protobuf.

pub mod address;
pub mod block;
pub mod boot;
pub mod capacity;
pub mod chore;
pub mod delivery;
pub mod failure;
mod fault;
pub mod hello;
pub mod holding;
pub mod ids;
pub mod image;
pub mod manifest;
pub mod names;
pub mod plan;
pub mod release;
pub mod report;
pub mod runs;
pub mod tag;
pub mod time;
pub mod units;
pub mod verified;
