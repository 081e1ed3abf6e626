//! Where a command's housekeeping is done: in this library, or by another site's daemon.

use blockferry_model::{
    chore::{Chore, Outcome},
    failure::Result,
    ids::ImageId,
    names::SiteName,
};

use super::Session;
use crate::{agent::Agent, chores};

#[derive(clap::Args)]
pub(super) struct AtOption {
    /// Have this site's daemon do it, in place of this library
    #[arg(long, value_name = "SITE")]
    at: Option<SiteName>,
}

pub(super) enum Place<'a> {
    Here(Box<Agent>),
    There(&'a SiteName),
}

impl AtOption {
    pub(super) fn is_given(&self) -> bool {
        self.at.is_some()
    }

    /// `here` opens the library, if that is what is meant.
    pub(super) fn place(&self, session: &Session, here: impl FnOnce() -> Result<Agent>) -> Result<Place<'_>> {
        match &self.at {
            Some(site) => {
                session.ensure_tracked("leave out --at to work on this library").map(|()| Place::There(site))
            }
            None => here().map(|agent| Place::Here(agent.into())),
        }
    }
}

impl Place<'_> {
    pub(super) async fn resolve(&self, session: &Session, reference: &str) -> Result<ImageId> {
        match self {
            Self::Here(agent) => session.resolve_here(agent, reference).await,
            Self::There(site) => session.resolve_at(None, reference, Some(site)).await,
        }
    }

    /// Its warnings have been shown.
    pub(super) async fn perform(&self, session: &Session, chore: Chore) -> Result<Outcome> {
        let outcome = match self {
            Self::Here(agent) => chores::perform(agent, chore, session.retry_for).await?,
            Self::There(site) => match session.tracker.ask_site(site, chore).await? {
                Outcome { items, failure: Some(failure), .. } if items.is_empty() => return Err(failure),
                outcome => outcome,
            },
        };
        outcome.warnings.iter().for_each(|warning| session.output.warn(warning));
        Ok(outcome)
    }
}
