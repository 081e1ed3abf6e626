//! Serves disks read-only over the Network Block Device protocol.
//!
//! It knows nothing of where the bytes come from: an [`Export`] yields them. A [`Listener`] takes each client through
//! `handshake/` and then `transmission/`, the two phases of the protocol's own `doc/proto.md`. `limits.rs` has every
//! bound on what a client can cost.

mod export;
mod handshake;
mod limits;
mod listener;
mod socket_file;
mod tls;
mod transmission;
mod wire;

pub use export::{Export, Exports, Stretch};
pub use listener::Listener;
pub use tls::Tls;
