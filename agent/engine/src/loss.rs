//! Sources that fail. A transfer goes on without them for as long as others are left.

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::LibraryId,
    names::SiteName,
    plan::Source,
};

use crate::ledger::Ledger;

/// Why fetching stopped. Another source can make up for the first, but not for the second.
pub(crate) enum Setback {
    Source(Failure),
    Here(Failure),
}

impl<E: Into<Failure>> From<E> for Setback {
    fn from(failure: E) -> Self {
        Self::Source(failure.into())
    }
}

/// A source that could not do its part.
pub(crate) struct Loss {
    pub(crate) library: LibraryId,
    pub(crate) site: SiteName,
    pub(crate) failure: Failure,
}

impl Loss {
    fn of(source: &Source, failure: Failure) -> Self {
        Self { library: source.library, site: source.site.clone(), failure }
    }

    /// Only a source that sent wrong blocks is worth a warning.
    pub(crate) fn tell(&self, ledger: &Ledger) {
        let news = format!("lost the source {}: {}", self.site, self.failure);
        if self.failure.kind == Kind::Verification { ledger.warn(news) } else { tracing::info!("{news}") }
    }

    /// The best explanation for why, after these losses, nothing is left to try.
    pub(crate) fn explain(losses: Vec<Self>, last: Failure) -> Failure {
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
pub(crate) fn settle<T>(source: &Source, outcome: Result<T, Setback>) -> Result<Result<T, Loss>> {
    match outcome {
        Ok(done) => Ok(Ok(done)),
        Err(Setback::Source(failure)) => Ok(Err(Loss::of(source, failure))),
        Err(Setback::Here(failure)) => Err(failure),
    }
}
