//! Sources that fail. A transfer goes on without them for as long as others are left.

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::LibraryId,
    names::SiteName,
    plan::Source,
};

use super::fetch::Fault;

/// A source that could not do its part.
pub(super) struct Loss {
    pub(super) library: LibraryId,
    pub(super) site: SiteName,
    pub(super) failure: Failure,
}

impl Loss {
    fn of(source: &Source, failure: Failure) -> Self {
        Self { library: source.library, site: source.site.clone(), failure }
    }

    /// The best explanation for why, after these losses, nothing is left to try.
    pub(super) fn explain(losses: Vec<Self>, last: Failure) -> Failure {
        let telling = losses.into_iter().rfind(|loss| loss.failure.kind != Kind::Unreachable);
        telling.map_or(last, |loss| {
            // A holder that was removed meanwhile may well have a replacement.
            let kind =
                if loss.failure.kind == Kind::NotFound { Kind::Interrupted } else { loss.failure.kind };
            kind.because(format!("the source {} failed: {}", loss.site, loss.failure))
        })
    }
}

/// Tells a source's fault, which the transfer can survive, from our own.
pub(super) fn settle<T>(source: &Source, outcome: Result<T, Fault>) -> Result<Result<T, Loss>> {
    match outcome {
        Ok(done) => Ok(Ok(done)),
        Err(Fault::Source(failure)) => Ok(Err(Loss::of(source, failure))),
        Err(Fault::Here(failure)) => Err(failure),
    }
}
