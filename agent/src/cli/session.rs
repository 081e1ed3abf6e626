//! What every command starts from: the options, the tracker, this site's library, and what IMAGE means.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::{
    cli::{CommonOptions, Output, Typed},
    net::{Dialer, Meter},
};
use blockferry_depot::{Depot, Location};
use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    delivery::Rate,
    failure::{Failure, Kind, Result},
    ids::ImageId,
    names::{SiteName, printable},
};
use blockferry_peer::client::Tracker;

use crate::{
    agent::Agent,
    daemon::renewal,
    depots::{Depots, LocationParser},
    reference::find,
    retry::Patience,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub(super) struct SiteOptions {
    /// This site's name, which a new library remembers [default: the credentials' name, or the host's]
    #[arg(long, global = true, env = "FERRY_SITE", value_name = "NAME")]
    site: Option<SiteName>,

    /// This site's directory [default: blockferry in the user's data directory]
    #[arg(long, global = true, env = "FERRY_LIBRARY", value_name = "DIR")]
    library: Option<PathBuf>,

    /// Use this depot, and no tracker: a directory, s3://BUCKET/PREFIX, oci://HOST/REPOSITORY, or to read, an http(s)
    /// URL. Any that follow it stand in for it
    #[arg(long = "depot", global = true, value_name = "DEPOT", value_parser = LocationParser)]
    depots: Vec<Location>,

    /// How long to keep trying after a restart or a cut link
    #[arg(long, global = true, default_value = "5m", value_parser = humantime::parse_duration, value_name = "DURATION")]
    retry_for: Duration,
}

pub(super) struct Session {
    pub(super) output: Output,
    /// With any of these, the tracker is never called.
    pub(super) depots: Vec<Location>,
    pub(super) tracker: Tracker,
    pub(super) meter: Meter,
    pub(super) dialer: Dialer,
    /// As they were given: a path, or the text.
    pub(super) credentials: Option<String>,
    pub(super) retry_for: Duration,
    pub(super) patience: Patience,
    pub(super) site: Option<SiteName>,
    library: Option<PathBuf>,
    /// By an option or by the environment.
    pub(super) library_is_named: bool,
    pub(super) typed: Typed,
}

impl Session {
    pub(super) async fn new(common: &CommonOptions, options: SiteOptions, typed: Typed) -> Result<Self> {
        let (SiteOptions { site, library, depots, retry_for }, meter) = (options, Meter::default());
        let dialer = if depots.is_empty() { common.dialer().await? } else { common.silent_dialer()? };
        let library_is_named = library.is_some();
        let library = library.or_else(|| dirs::data_dir().map(|data| data.join("blockferry")));
        dialer
            .keyring()
            .iter()
            .zip(&library)
            .for_each(|(keyring, library)| renewal::resume(keyring, library));
        let (tracker, patience) = (Tracker::connect(&dialer, &meter), Patience::new(retry_for));
        Ok(Self {
            output: common.output(),
            depots,
            tracker,
            meter,
            dialer,
            credentials: common.given_credentials().map(Into::into),
            retry_for,
            patience,
            site,
            library,
            library_is_named,
            typed,
        })
    }

    pub(super) fn is_alone(&self) -> bool {
        !self.depots.is_empty()
    }

    pub(super) fn open_depots(&self, limit: Option<Rate>) -> Result<Depots> {
        Depots::open(&self.depots, self.retry_for, limit)
    }

    /// For a command that works on one depot.
    pub(super) fn sole_depot(&self, limit: Option<Rate>) -> Result<(Depot, Depots)> {
        let depots = self.open_depots(limit)?;
        match &depots.all[..] {
            [only] => Ok((only.clone(), depots)),
            [] => Err(Kind::Usage.because("say where the depot is, with --depot")),
            _ => Err(Kind::Usage.because("this works on one depot; run it once for each")),
        }
    }

    /// For a command that has no meaning without a tracker.
    pub(super) fn ensure_tracked(&self, instead: &str) -> Result<()> {
        if self.is_alone() {
            Err(Kind::Usage
                .because(format!("this command works through a tracker, and takes no --depot; {instead}")))
        } else {
            Ok(())
        }
    }

    /// This site's agent, with a new library if there is none.
    pub(super) fn agent(&self) -> Result<Agent> {
        let root = self
            .library
            .as_ref()
            .ok_or_else(|| Kind::Usage.because("this user has no home directory; give --library"))?;
        Ok(self.agent_of(Library::open(root, self.site.as_ref(), &self.default_site()?)?))
    }

    /// For a command that works on what the library holds, and so has no use for a new one.
    pub(super) fn holding_agent(&self) -> Result<Agent> {
        self.existing_agent()?.ok_or_else(|| self.no_library())
    }

    /// A script may tidy up before a machine's first push, but a name that was typed is more likely a mistake.
    pub(super) fn expects_a_library(&self) -> bool {
        self.typed.has("library") || self.typed.has("site")
    }

    pub(super) fn no_library(&self) -> Failure {
        let root = self.library.as_ref().map_or("this user's home".into(), |root| root.display().to_string());
        Kind::NotFound.because(format!(
            "there is no library in {root}; run this at the site, with --library its directory (a tracker's is DATA/library)"
        ))
    }

    /// Who is asking, for a tag's history.
    pub(super) fn author(&self) -> String {
        if let Some(identity) = self.dialer.identity() {
            return identity.name.to_string();
        }
        let user = std::env::var("USER").map_or(String::new(), |user| format!("{user}@"));
        user + &self.site.as_ref().map_or_else(host_name, ToString::to_string)
    }

    pub(super) fn existing_agent(&self) -> Result<Option<Agent>> {
        let Some(root) = &self.library else { return Ok(None) };
        Ok(Library::existing(root, self.site.as_ref())?.map(|library| self.agent_of(library)))
    }

    /// This site's agent if it has a library, once the tracker knows of any file that has changed.
    /// Credentials that may not speak for the library can still do what needs none.
    pub(super) async fn synced_agent(&self) -> Result<Option<Agent>> {
        self.synced(self.existing_agent()?).await
    }

    pub(super) async fn synced(&self, agent: Option<Agent>) -> Result<Option<Agent>> {
        let Some(agent) = agent else {
            // A site's name beside it is how a script says who it is, from its first command on.
            if self.typed.has("library") && self.site.is_none() {
                self.output.warn(self.no_library().message);
            }
            return Ok(None);
        };
        if self.is_alone() {
            return Ok(Some(agent));
        }
        match agent.registrar.sync().await {
            Err(failure) if failure.kind == Kind::Denied => Ok(None),
            synced => synced.map(|_| Some(agent)),
        }
    }

    fn agent_of(&self, library: Library) -> Agent {
        Agent::connected(library, self.dialer.clone(), self.tracker.clone(), self.meter.clone())
            .alone_if(self.is_alone())
    }

    fn default_site(&self) -> Result<SiteName> {
        let certified = self.dialer.identity().map(|identity| identity.name);
        certified.map_or_else(|| host_name().parse().or_else(|_| "localhost".parse()), Ok)
    }

    /// For a command that acts on this site's own files. Where releases are checked, a tag means what the site has taken.
    pub(super) async fn resolve_here(&self, agent: &Agent, reference: &str) -> Result<ImageId> {
        if let (Ok(tag), Err(_)) = (reference.parse(), reference.parse::<ImageId>())
            && let Some(image) = agent.library.releases.blocking(move |releases| releases.taken(&tag)).await?
        {
            return Ok(image);
        }
        let (image, name) = (
            self.resolve_at(Some(agent), reference, Some(&agent.library.name().site)).await?,
            reference.to_owned(),
        );
        let is_its_name = move |library: &Library| {
            Ok(library
                .records
                .get(image)
                .ok()
                .flatten()
                .is_some_and(|record| record.description.answers_to(&name)))
        };
        if !self.is_alone() && !agent.library.blocking(is_its_name).await? {
            agent.registrar.vouch_for(reference, image).await?;
        }
        Ok(image)
    }

    /// The image that `reference` means. Where several had a name, this library's latest is meant, so
    /// that a file that each build overwrites names the last build.
    pub(super) async fn resolve(&self, agent: Option<&Agent>, reference: &str) -> Result<ImageId> {
        self.resolve_at(agent, reference, None).await
    }

    /// The same, where a tag means what it names at that site.
    pub(super) async fn resolve_at(
        &self,
        agent: Option<&Agent>,
        reference: &str,
        site: Option<&SiteName>,
    ) -> Result<ImageId> {
        if let Ok(image) = reference.parse() {
            return Ok(image);
        }
        let found = match self.is_alone() {
            true => self.resolve_alone(agent.map(|agent| &agent.library), reference).await,
            false => self.resolve_by_tracker(agent, reference, site).await,
        };
        found.map_err(|failure| match failure.kind {
            Kind::NotFound if Path::new(reference).is_file() => Kind::NotFound.because(format!(
                "{} is a file, and names no image; `agent add` it first",
                printable(reference)
            )),
            _ => failure,
        })
    }

    async fn resolve_by_tracker(
        &self,
        agent: Option<&Agent>,
        reference: &str,
        site: Option<&SiteName>,
    ) -> Result<ImageId> {
        match self.tracker.image_at(reference, site).await {
            Ok(image) => Ok(image.id),
            Err(failure) if matches!(failure.kind, Kind::Usage | Kind::NotFound | Kind::Interrupted) => {
                let Some(agent) = agent else { return Err(failure) };
                let (reference, ambiguous) = (reference.to_owned(), failure.kind == Kind::Usage);
                agent
                    .library
                    .blocking(move |library| find(library, &reference, !ambiguous))
                    .await?
                    .ok_or(failure)
            }
            Err(failure) => Err(failure),
        }
    }

    /// A tag means what the depot says, unless that is out of reach. A name means what the library does.
    async fn resolve_alone(&self, library: Option<&Library>, reference: &str) -> Result<ImageId> {
        let depots = Depots::open(&self.depots, Duration::ZERO, None)?;
        let tagged = match reference.parse() {
            Ok(tag) => depots.tagged(library, &tag).await,
            Err(_) => Ok(None),
        };
        if let Ok(Some(tagged)) = tagged {
            return Ok(tagged.last.image);
        }
        let text = reference.to_owned();
        if let Some(library) = library
            && let Some(image) = library.blocking(move |library| find(library, &text, true)).await?
        {
            return Ok(image);
        }
        tagged?;
        match library {
            Some(library) => Ok(depots.resolve(library, reference).await?.image),
            None => Ok(depots.find(reference).await?.image),
        }
    }
}

fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}
