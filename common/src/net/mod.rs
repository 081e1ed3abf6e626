//! Connections: who is at each end, how they are made, and what they carry.

mod accepted;
mod approach;
mod channel;
mod clock;
mod credentials;
mod dial;
pub mod enrollment;
mod greet;
mod guard;
pub mod http;
mod identity;
mod listen;
mod meter;
mod pacer;
mod party;
pub mod pem;
mod proxy;
pub mod public;
mod pulse;
mod race;
mod rights;
mod server;
mod tls_error;
mod token;
mod trackers;
pub mod web;

use std::time::Duration;

pub use accepted::{Accepted, Caller, Peer};
pub use approach::Expect;
pub use channel::Channel;
pub use credentials::{Credentials, Keyring, SITE_HOST, TRACKER_HOST};
pub use dial::Dialer;
pub use guard::{Guard, access};
pub use identity::{Access, Identity, Serial};
pub use listen::{Listener, in_process};
pub use meter::Meter;
pub(crate) use meter::traffic;
pub use pacer::Pacer;
pub use party::AuthorityId;
pub use proxy::{Proxy, is_loopback};
pub use rights::{Right, Role};
pub use server::server;

/// The largest gRPC message that either program accepts.
pub const MAX_MESSAGE: usize = 16 << 20;
/// The HTTP/2 window. It fills a link of 1 Gbit/s and 130 ms.
pub const WINDOW: u32 = 16 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A byte stream of any kind: TCP, TLS or in memory.
pub trait Stream: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin {}

impl<T: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin> Stream for T {}
