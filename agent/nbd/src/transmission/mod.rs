//! The transmission phase: a connection's requests run side by side, and each is answered when it is done.
//!
//! One task does it all. A request then costs no hand-over between threads, and ending the task cancels every read.

mod answer;
mod budget;
mod inbox;
mod outbox;
mod reply;
mod request;

use std::{io, sync::Arc};

use budget::Budget;
use futures::{StreamExt, stream::FuturesUnordered};
use inbox::Inbox;
use outbox::Outbox;
use tokio::sync::Semaphore;

use crate::{export::Export, limits::MOST_UNANSWERED, wire::Wire};

/// The number by which replies name `base:allocation`.
pub(crate) const ALLOCATION_ID: u32 = 1;

/// What the handshake agreed.
pub(crate) struct Terms {
    pub(crate) export: Arc<dyn Export>,
    pub(crate) size: u64,
    pub(crate) structured: bool,
    pub(crate) allocation: bool,
}

pub(crate) async fn transmit(wire: Wire, terms: Terms, shared: &Semaphore) -> io::Result<()> {
    let budget = Budget::new(shared);
    let (reader, writer) = tokio::io::split(wire);
    let (mut inbox, mut outbox) = (Inbox::new(reader), Outbox::new(writer));
    let mut running = FuturesUnordered::new();
    let mut is_leaving = false;
    loop {
        let has_room = running.len() + outbox.len() < MOST_UNANSWERED;
        // Sending comes last, so that replies that are ready together leave in one write.
        tokio::select! {
            biased;
            Some(reply) = running.next() => outbox.push(reply),
            request = inbox.next(), if has_room && !is_leaving => match request? {
                request if request.command == request::DISC => is_leaving = true,
                request => running.push(answer::answer(request, &terms, &budget)),
            },
            sent = outbox.send_some(), if !outbox.is_idle() => sent?,
            else => break,
        }
    }
    // A client that sees the connection close can rely on the export having been let go.
    drop(running);
    drop(terms);
    outbox.close().await
}
