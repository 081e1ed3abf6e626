//! What all daemons have to do now.

use std::collections::HashMap;

use blockferry_model::{
    delivery::Job,
    failure::Result,
    ids::{LibraryId, TransferId},
};

use super::{Transaction, Transfer};

/// The notice that some daemon may have a new job. That of a transfer's progress is its id.
pub(crate) const JOBS: &str = "jobs";

/// A job, after the transfer and the attempt that it is for.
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

impl Transaction<'_> {
    pub(crate) fn jobs(&mut self) -> Result<Jobs> {
        let mut jobs = Jobs { tags_revision: self.tags_revision()?, ..Jobs::default() };
        self.for_each(|id, transfer: Transfer| {
            for &library in transfer.sources.iter().chain([&transfer.destination.id]) {
                if let Some((job, attempt)) = transfer.job_for(id, library, true) {
                    jobs.due.entry(library).or_default().push(((id, attempt), job));
                }
            }
            Ok(())
        })?;
        Ok(jobs)
    }
}
