//! A link between a source and a destination. It is the same whichever of them dialled.

mod dial;
mod grant;
mod inbox;
mod junction;

use std::{fmt, str::FromStr};

use blockferry_common::net::Meter;
use blockferry_model::{
    failure::{Kind, Malformed, Result},
    hello::Hello,
    ids::{LibraryId, TransferId},
};
use blockferry_proto::{FromDestination, FromSource, from_destination, from_source};
pub use dial::Links;
pub(crate) use grant::Grant;
pub(crate) use inbox::Inbox;
pub(crate) use junction::{Junction, Messages};
use tokio::sync::mpsc;
use tonic::Streaming;

pub(crate) const LINK_METADATA: &str = "ferry-link";
pub(crate) const CALLER_METADATA: &str = "ferry-caller";
/// Messages that may wait for the connection.
pub(crate) const QUEUE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct LinkName {
    pub(crate) transfer: TransferId,
    pub(crate) attempt: u32,
    pub(crate) source: LibraryId,
    pub(crate) destination: LibraryId,
}

/// One end of a link. Dropping it ends the link.
pub(crate) struct Link<Out, In> {
    pub(crate) outgoing: mpsc::Sender<Out>,
    pub(crate) incoming: Streaming<In>,
    pub(crate) grant: Grant,
    /// The other end's.
    pub(crate) hello: Hello,
    /// The link's socket, unless the other end counts it.
    pub(crate) meter: Option<Meter>,
}

pub(crate) type SourceEnd = Link<FromSource, FromDestination>;
pub(crate) type DestinationEnd = Link<FromDestination, FromSource>;

pub(crate) trait Idle {
    /// A message that changes nothing at the other end.
    fn idle() -> Self;
}

impl Idle for FromSource {
    fn idle() -> Self {
        Self { message: Some(from_source::Message::Chunk(Default::default())) }
    }
}

impl Idle for FromDestination {
    fn idle() -> Self {
        Self { message: Some(from_destination::Message::Wanted(Default::default())) }
    }
}

pub(crate) async fn send<T>(outgoing: &mpsc::Sender<T>, message: T) -> Result<()> {
    outgoing.send(message).await.map_err(|_| closed())
}

pub(crate) fn closed() -> blockferry_model::failure::Failure {
    Kind::Interrupted.because("the other end closed the link")
}

impl fmt::Display for LinkName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {} {} {}", self.transfer, self.attempt, self.source, self.destination)
    }
}

impl FromStr for LinkName {
    type Err = Malformed;
    fn from_str(text: &str) -> Result<Self, Malformed> {
        let wrong = Malformed("a link has no valid name");
        let [transfer, attempt, source, destination] = text.split(' ').collect::<Vec<_>>()[..] else {
            return Err(wrong);
        };
        let attempt = attempt.parse().map_err(|_| wrong)?;
        Ok(Self {
            transfer: transfer.parse()?,
            attempt,
            source: source.parse()?,
            destination: destination.parse()?,
        })
    }
}
