//! Every bound on the memory and the time that clients can take.

use std::time::Duration;

const KIB: u32 = 1024;
const MIB: u32 = 1024 * KIB;

/// Leaves room for the exports' own files under the usual limit of 1,024 descriptors.
pub(crate) const MOST_CONNECTIONS: usize = 512;

/// All that a handshake may wait for its client, added up. Waiting for the exports does not count.
pub(crate) const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(30);
pub(crate) const MOST_OPTIONS: usize = 256;
/// A client that lists the exports goes on to ask about each one.
pub(crate) const OPTIONS_PER_LISTED_EXPORT: usize = 8;
pub(crate) const LONGEST_OPTION: u32 = 64 * KIB;

/// The longest read, and the most that is thrown away to stay in step with a client. It is the protocol's default.
pub(crate) const LONGEST_PAYLOAD: u32 = 32 * MIB;
pub(crate) const PREFERRED_BLOCK: u32 = 4 * KIB;
pub(crate) const MOST_STRETCHES: u32 = 8192;

/// Requests of a connection that have been received and not answered. It is far more than may run, because only a
/// server that keeps receiving sees that its client has gone.
pub(crate) const MOST_UNANSWERED: usize = 1024;
pub(crate) const MOST_RUNNING: u32 = 128;
/// Two of the longest reads, so that one is sent while the next is read.
pub(crate) const CONNECTION_BYTES: u32 = 2 * LONGEST_PAYLOAD;
/// Of those, what a connection can have whatever the others hold.
pub(crate) const RESERVED_BYTES: u32 = MIB;
/// The rest comes from this, which all connections share.
pub(crate) const SHARED_BYTES: u32 = 256 * MIB;

/// In this time a client must take a whole reply or [`LEAST_PROGRESS`] bytes. One that does not is cut off, since
/// its replies hold memory that the others may be waiting for.
pub(crate) const REPLY_PATIENCE: Duration = Duration::from_secs(60);
pub(crate) const LEAST_PROGRESS: usize = 256 * KIB as usize;

/// An idle client may stay for ever. These find one whose machine has gone.
pub(crate) const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
pub(crate) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
pub(crate) const KEEPALIVE_PROBES: u32 = 6;
