//! What daemons and commands have to do now. It all follows from the running transfers, and the chores.

use std::collections::HashMap;

use blockferry_model::{
    delivery::{Dial, Job},
    failure::Result,
    ids::{LibraryId, TransferId},
};
use uuid::Uuid;

use super::{
    rows::{ChoreRow, Transfer},
    tag_rows,
    transaction::Transaction,
};

/// Tells one job of a transfer from the next: the attempt, and the relay that it goes by.
type Round = (u32, Option<LibraryId>);
type Due = ((Uuid, Round), Job);

#[derive(Default, PartialEq)]
pub(crate) struct Jobs {
    due: HashMap<LibraryId, Vec<Due>>,
    pub(crate) tags_revision: u64,
}

impl Jobs {
    pub(crate) fn of(&self, library: LibraryId) -> &[Due] {
        self.due.get(&library).map_or(&[], Vec::as_slice)
    }
}

pub(crate) fn all(txn: &mut Transaction) -> Result<Jobs> {
    let mut jobs = Jobs { tags_revision: tag_rows::revision(txn)?, ..Jobs::default() };
    txn.for_each(|id: TransferId, transfer: Transfer| {
        for &library in transfer.sources.iter().chain([&transfer.destination.id]) {
            if let Some((job, round)) = of_library(&transfer, id, library, true) {
                jobs.due.entry(library).or_default().push(((id.0, round), job));
            }
        }
        Ok(())
    })?;
    for (id, row) in txn
        .all::<ChoreRow>()?
        .into_iter()
        .filter(|(_, row)| row.outcome.is_none() && !row.lapses.has_passed())
    {
        jobs.due.entry(row.library.id).or_default().push(((id, (0, None)), Job::Chore(id, row.chore)));
    }
    Ok(jobs)
}

/// What a library's daemon, or else a command that speaks for it, has to do now.
pub(crate) fn of_library(
    transfer: &Transfer,
    id: TransferId,
    library: LibraryId,
    daemon: bool,
) -> Option<(Job, Round)> {
    if !transfer.is_running() {
        return None;
    }
    if library == transfer.destination.id {
        return (daemon != transfer.hosted_by_caller)
            .then_some((Job::Receive(id, transfer.order), (0, None)));
    }
    // A command supplies what it pushes, so that its limit and its count of bytes cover the link.
    let is_pusher = transfer.pushers.contains(&library);
    let relayed = transfer.relays_of(library).rfind(|relayed| relayed.attempt == transfer.attempt);
    let address = relayed.map(|relayed| &relayed.address).or(transfer.address.as_ref())?.clone();
    let (attempt, relay) = (transfer.attempt, relayed.map(|relayed| relayed.relay.id));
    let supply = Dial {
        transfer: id,
        attempt,
        library: transfer.destination.id,
        site: transfer.destination.site.clone(),
        address,
        relay,
    };
    (transfer.sources.contains(&library) && daemon != is_pusher)
        .then_some((Job::Supply(supply), (attempt, relay)))
}
