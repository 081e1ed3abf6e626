//! What daemons and commands have to do now. It all follows from the running transfers.

use std::collections::HashMap;

use blockferry_model::{
    delivery::{Dial, Job},
    failure::Result,
    ids::{LibraryId, TransferId},
};

use super::{rows::Transfer, tags, transaction::Transaction};

/// A job, with the transfer and the attempt that it is for.
type Due = ((TransferId, u32), Job);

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
    let mut jobs = Jobs { tags_revision: tags::revision(txn)?, ..Jobs::default() };
    txn.for_each(|id, transfer: Transfer| {
        for &library in transfer.sources.iter().chain([&transfer.destination.id]) {
            if let Some((job, attempt)) = of_library(&transfer, id, library, true) {
                jobs.due.entry(library).or_default().push(((id, attempt), job));
            }
        }
        Ok(())
    })?;
    Ok(jobs)
}

/// What a library's daemon, or else a command that speaks for it, has to do now, with the attempt it is for.
pub(crate) fn of_library(
    transfer: &Transfer,
    id: TransferId,
    library: LibraryId,
    daemon: bool,
) -> Option<(Job, u32)> {
    if !transfer.is_running() {
        return None;
    }
    if library == transfer.destination.id {
        return (daemon != transfer.hosted_by_caller).then_some((Job::Receive(id, transfer.order), 0));
    }
    // A command supplies what it pushes, so that its limit and its count of bytes cover the link.
    let is_pusher = transfer.pushers.contains(&library);
    let (address, attempt) = (transfer.address.clone()?, transfer.attempt);
    let supply = Dial {
        transfer: id,
        attempt,
        library: transfer.destination.id,
        site: transfer.destination.site.clone(),
        address,
    };
    (transfer.sources.contains(&library) && daemon != is_pusher).then_some((Job::Supply(supply), attempt))
}
