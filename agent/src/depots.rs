//! The depots that a command was given, and what a reference means in them.

use std::{ffi::OsStr, time::Duration};

use blockferry_common::net::Pacer;
use blockferry_depot::{Depot, Location, Manners, Tagged, Traffic};
use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    delivery::Rate,
    failure::{Failure, Kind, Result},
    ids::{ImageId, texts},
    names::{TagName, printable},
    release::Release,
};
use clap::{builder::TypedValueParser, error::ErrorKind};
use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::Instant;

/// Once one depot has said what a tag names, the others have this long to say that it has moved on.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(2);

/// Reads `--depot`. Unlike clap's own parsers, it does not quote a value that it refuses, which may hold a password.
#[derive(Clone)]
pub struct LocationParser;

impl TypedValueParser for LocationParser {
    type Value = Location;
    fn parse_ref(
        &self,
        command: &clap::Command,
        _: Option<&clap::Arg>,
        value: &OsStr,
    ) -> Result<Location, clap::Error> {
        let location = match value.to_str() {
            Some(text) => text.parse(),
            None => Location::directory(value.as_ref()),
        };
        location.map_err(|failure| {
            clap::Error::raw(ErrorKind::InvalidValue, format!("--depot: {failure}\n")).with_cmd(command)
        })
    }
}

/// They stand in for each other.
#[derive(Clone)]
pub(crate) struct Depots {
    pub(crate) all: Vec<Depot>,
    pub(crate) traffic: Traffic,
}

/// An image that is to be taken from a depot.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) image: ImageId,
    /// If it was asked for by a tag.
    pub(crate) tagged: Option<Tagged>,
    /// Those that may let it in.
    pub(crate) releases: Vec<Release>,
}

impl From<Tagged> for Wanted {
    fn from(tagged: Tagged) -> Self {
        Self {
            image: tagged.last.image,
            releases: Vec::from_iter(tagged.release.clone()),
            tagged: Some(tagged),
        }
    }
}

impl Depots {
    pub(crate) fn open(locations: &[Location], retry_for: Duration, limit: Option<Rate>) -> Result<Self> {
        let manners = Manners { retry_for, pacer: Pacer::new(limit), traffic: Traffic::default() };
        Ok(Self { all: Depot::open_all(locations, &manners)?, traffic: manners.traffic })
    }

    /// The latest move that any of them has and that the library may take. A mirror may lag, and may lie.
    pub(crate) async fn tagged(&self, library: Option<&Library>, tag: &TagName) -> Result<Option<Tagged>> {
        let ask = async |depot: &Depot| {
            let Some(tagged) = depot.tagged(tag).await? else { return Ok(None) };
            let Some(library) = library else { return Ok(Some(tagged)) };
            library.blocking(move |library| admit(library, &tagged).map(|()| Some(tagged))).await
        };
        let mut answers = FuturesUnordered::from_iter(self.all.iter().map(ask));
        let (mut latest, mut failures, mut deadline) = (None::<Tagged>, Vec::<Failure>::new(), None);
        while let Some(answer) = match deadline {
            None => answers.next().await,
            Some(deadline) => tokio::time::timeout_at(deadline, answers.next()).await.unwrap_or(None),
        } {
            match answer {
                Ok(Some(tagged)) => {
                    deadline.get_or_insert(Instant::now() + WAIT_FOR_OTHERS);
                    latest = latest
                        .into_iter()
                        .chain([tagged])
                        .max_by_key(|tagged| (tagged.last.time, tagged.last.number));
                }
                Ok(None) => {}
                Err(failure) => failures.push(failure),
            }
        }
        if latest.is_none() && !failures.is_empty() {
            return Err(failures.swap_remove(0));
        }
        failures.iter().for_each(|failure| tracing::info!("another depot was used: {failure}"));
        Ok(latest)
    }

    /// What a uuid, a tag, a prefix or a name means in them, if the library may take that.
    pub(crate) async fn resolve(&self, library: &Library, reference: &str) -> Result<Wanted> {
        let uuid = reference.parse::<ImageId>().ok();
        if let (None, Ok(tag)) = (uuid, reference.parse())
            && let Some(tagged) = self.tagged(Some(library), &tag).await?
        {
            return Ok(tagged.into());
        }
        let checks_releases = library.releases.blocking(|releases| releases.policy()).await?.is_some();
        if let (Some(image), false) = (uuid, checks_releases) {
            return Ok(Wanted { image, tagged: None, releases: Vec::new() });
        }
        let wanted = self.find(reference).await?;
        // Anyone who can write to a depot can give a name.
        let is_prefix = reference.len() >= ImageId::SHORT
            && wanted.image.to_string().starts_with(&reference.to_lowercase());
        if checks_releases && uuid.is_none() && !is_prefix {
            let (site, reference) = (&library.name().site, printable(reference));
            return Err(Kind::Denied.because(format!(
                "{site} takes only signed releases, and {reference} is no tag; give a signed tag, or a uuid"
            )));
        }
        library
            .releases
            .blocking(move |releases| releases.admit(wanted.image, &wanted.releases).map(|()| wanted))
            .await
    }

    /// Finds an image by its uuid, a prefix or a name. That reads all of a depot's documents.
    pub(crate) async fn find(&self, reference: &str) -> Result<Wanted> {
        let mut first_failure = None;
        for depot in &self.all {
            let survey = match depot.survey().await {
                Ok(survey) => survey,
                Err(failure) => {
                    first_failure.get_or_insert(failure);
                    continue;
                }
            };
            if let Some(image) = survey.find(reference)? {
                let releases = survey.tags.into_values().filter_map(|tagged| tagged.release);
                return Ok(Wanted {
                    image,
                    tagged: None,
                    releases: releases.filter(|release| release.statement.image() == image).collect(),
                });
            }
        }
        Err(first_failure.unwrap_or_else(|| self.lack(reference)))
    }

    pub(crate) fn lack(&self, reference: &str) -> Failure {
        let (reference, depots) = (printable(reference), texts(&self.all).join(" or "));
        Kind::NotFound.because(format!(
            "nothing is called {reference} in {depots}; `agent depot list` shows what is there"
        ))
    }
}

/// Where releases are not checked, only its date shows that a move is older than what the site has.
fn admit(library: &Library, Tagged { tag, last, release }: &Tagged) -> Result<()> {
    let (site, checks_releases) = (&library.name().site, library.releases.policy()?.is_some());
    if checks_releases && release.is_none() {
        return Err(Kind::Denied.because(format!(
            "{site} takes only signed releases, and the last move of {tag} is not signed; publish it with --sign KEY"
        )));
    }
    library.releases.admit(last.image, release.as_slice())?;
    match library.tags.date(tag)? {
        Some(date) if !checks_releases && date > last.time && library.tags.images()?.get(tag) != Some(&last.image) => {
            Err(Kind::Conflict.because(format!(
                "the depot's {tag} is of {}, and {site} has a later one, of {date}; to go back, publish that image again",
                last.time
            )))
        }
        _ => Ok(()),
    }
}
