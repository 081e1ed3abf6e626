//! Connections: who is at each end, how they are made, and what they carry.

mod accepted;
mod channel;
mod clock;
mod credentials;
mod dial;
mod greet;
pub mod http;
mod identity;
mod listen;
mod meter;
mod pacer;
pub mod pem;
mod pulse;
mod race;
mod server;
mod tls_error;
mod trackers;

use std::time::Duration;

pub use accepted::{Accepted, Caller, Peer};
pub use channel::Channel;
pub use credentials::{Credentials, SITE_HOST, TRACKER_HOST};
pub use dial::{Connection, Dialer, Expect};
pub use identity::{Identity, Role};
pub use listen::{Listener, in_process};
pub use meter::Meter;
pub(crate) use meter::traffic;
pub use pacer::Pacer;
pub use server::server;

/// The largest gRPC message that either program accepts.
pub const MAX_MESSAGE: usize = 16 << 20;
/// The HTTP/2 window. It fills a link of 1 Gbit/s and 130 ms.
pub const WINDOW: u32 = 16 << 20;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A byte stream of any kind: TCP, TLS or in memory.
pub trait Stream: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin {}

impl<T: tokio::io::AsyncRead + tokio::io::AsyncWrite + Send + Unpin> Stream for T {}
