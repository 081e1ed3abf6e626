//! What the server needs from whoever has the disks.

use std::{ops::Range, sync::Arc};

use async_trait::async_trait;
use blockferry_model::failure::Result;
use bytes::Bytes;

/// The disks that a server offers. The server puts no deadline on these calls, so they must have their own.
#[async_trait]
pub trait Exports: Send + Sync + 'static {
    async fn names(&self) -> Result<Vec<String>>;

    /// `""` is the default export. A failure's message goes to the client: as `NBD_REP_ERR_POLICY` if its kind is
    /// `Denied`, and otherwise as `NBD_REP_ERR_UNKNOWN`.
    async fn open(&self, name: &str) -> Result<Arc<dyn Export>>;
}

/// One disk, which a connection holds until it ends.
///
/// A connection's calls run concurrently on one task, so they must not block. They are dropped if the client goes away.
#[async_trait]
pub trait Export: Send + Sync + 'static {
    /// The canonical name, whichever the client asked for.
    fn name(&self) -> String;

    fn description(&self) -> String;

    /// In bytes. It may be zero, and need not be a multiple of a sector.
    fn size(&self) -> u64;

    /// Exactly those bytes. The range is within the size, and not empty. This may take long, and has its own deadline.
    /// A failure reaches the client as `EIO`, never as zeros.
    async fn read(&self, range: Range<u64>) -> Result<Bytes>;

    /// Consecutive stretches from `range.start`: at least one, and at most `most`. They may stop short of `range.end`,
    /// and never pass it.
    async fn map(&self, range: Range<u64>, most: usize) -> Result<Vec<Stretch>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub bytes: u64,
    /// It reads as zeros, so a client need not ask for it.
    pub is_hole: bool,
}
