//! The site on this tracker's port, which its callers reach at the address that they reached the tracker by.

use blockferry_model::{
    address::Address,
    delivery::{Dial, Job},
    ids::LibraryId,
    plan::Plan,
};

/// None if there is no such site, or it has been given one address for all.
#[derive(Clone, Copy)]
pub(super) struct OwnSite(pub(super) Option<LibraryId>);

impl OwnSite {
    /// The job as a caller of this tracker is to get it.
    pub(super) fn address_job(self, job: Job) -> Job {
        match job {
            Job::Supply(supply) if supply.relay.or(Some(supply.library)) == self.0 => {
                Job::Supply(Dial { address: Address::Tracker, ..supply })
            }
            other => other,
        }
    }

    pub(super) fn address_sources(self, plan: &mut Plan) {
        for source in plan.sources.iter_mut().filter(|source| Some(source.library) == self.0) {
            source.address = source.address.as_ref().and(Some(Address::Tracker));
        }
    }
}
