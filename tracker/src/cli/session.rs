//! How a command finds the tracker: by its address, its data directory or its database.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_agent::client::Tracker;
use blockferry_common::{
    cli::{CommonOptions, Output, Typed},
    net,
    net::{Credentials, Dialer, Meter, Role},
};
use blockferry_host::durable;
use blockferry_model::{
    address::Url,
    failure::{Kind, OnFile, Result},
};
use blockferry_proto::{analysis_server::AnalysisServer, tracker_server::TrackerServer};

use crate::{
    authority,
    authority::{Authority, LOCAL_ADMIN},
    catalog::{Catalog, open},
    service::{Services, Setup, SharedCatalog},
    store::{CATALOG, Location},
};

/// What a backup's catalog is called until it is whole.
pub(super) const UNFINISHED: &str = "unfinished";
/// Where a tracker says which database it keeps its catalog in.
pub(super) const SHARED: &str = "store";
/// Where a running tracker says that it listens.
pub(super) const ADDRESS: &str = "address";
pub(super) const DEFAULT_SITE: &str = "production";

pub(super) struct Session {
    pub(super) output: Output,
    pub(super) common: CommonOptions,
    pub(super) given_data: Option<PathBuf>,
    store: Option<String>,
    pub(super) typed: Typed,
}

#[derive(PartialEq, Eq)]
pub(super) enum Reached {
    /// A tracker that runs.
    Tracker,
    /// A catalog that this process has opened.
    Catalog,
}

impl Session {
    pub(super) fn new(
        common: CommonOptions,
        given_data: Option<PathBuf>,
        store: Option<String>,
        typed: Typed,
    ) -> Self {
        Self { output: common.output(), common, given_data, store, typed }
    }

    pub(super) fn data(&self) -> Result<PathBuf> {
        let data =
            self.given_data.clone().or_else(|| dirs::data_dir().map(|data| data.join("blockferry-tracker")));
        data.ok_or_else(|| Kind::Usage.because("this user has no home directory; give --data"))
    }

    /// The shared database, if one is given.
    pub(super) fn database(&self) -> Result<Option<Location>> {
        self.store.as_deref().filter(|url| !url.is_empty()).map(Location::database).transpose()
    }

    pub(super) async fn tracker(&self) -> Result<Tracker> {
        Ok(Tracker::connect(&self.reach().await?.0, &Meter::default()))
    }

    /// Dials the running tracker that the options name. Given a database, or the data directory of a tracker that is
    /// stopped, it serves that catalog within this process, and dials that.
    pub(super) async fn reach(&self) -> Result<(Dialer, Reached)> {
        self.reach_at(self.given_data.as_deref()).await
    }

    pub(super) async fn reach_at(&self, data: Option<&Path>) -> Result<(Dialer, Reached)> {
        let database = self.database()?;
        if database.is_some() || data.is_some() {
            self.warn_unused(
                &["credentials"],
                "a data directory or a database needs none; to use them, give --tracker",
            );
        }
        let catalog = match (database, data) {
            (Some(database), _) => {
                self.doubt_data_beside(&database);
                open::existing(&database)?
            }
            (None, None) => return Ok((self.common.dialer().await?, Reached::Tracker)),
            (None, Some(data)) if data.join(SHARED).exists() => {
                return Ok((dialer_for(data)?, Reached::Tracker));
            }
            (None, Some(data)) if !is_data_directory(data) => {
                return Err(
                    Kind::NotFound.because(format!("{} is not a tracker's data directory", data.display()))
                );
            }
            (None, Some(data)) => {
                let is_new = !data.join(CATALOG).exists();
                let catalog = match open::or_create(&own_catalog(data)?) {
                    Err(failure) if failure.kind == Kind::Conflict => {
                        return Ok((dialer_for(data)?, Reached::Tracker));
                    }
                    catalog => catalog?,
                };
                if is_new {
                    self.output.warn(format!("{} held no catalog, and now has an empty one", data.display()));
                }
                catalog
            }
        };
        Ok((self.serve_to_itself(catalog)?, Reached::Catalog))
    }

    /// Beside a database, a data directory supplies only its authority.
    fn doubt_data_beside(&self, database: &Location) {
        let Some(data) = self.given_data.as_deref().filter(|_| self.typed.has("data")) else { return };
        let shown = data.display();
        if has_own_catalog(data) {
            self.output.warn(format!(
                "this uses the catalog in {database}, and not the one in {shown}; for that, leave out --store and FERRY_STORE"
            ));
        } else if !is_data_directory(data) {
            self.warn_unused(&["data"], &format!("{shown} is not a tracker's data directory"));
        }
    }

    fn serve_to_itself(&self, catalog: Catalog) -> Result<Dialer> {
        let authority = self.given_data.as_deref().map(Authority::existing).transpose()?.flatten();
        authority.iter().try_for_each(|authority| authority.share_revocations(&catalog))?;
        let setup = Setup {
            default_site: DEFAULT_SITE.parse()?,
            authority,
            issuers: None,
            itself: None,
            own_library: None,
            is_advertised: false,
            depots: Vec::new(),
            webhooks: Default::default(),
        };
        let Services { tracker, analysis, guard, .. } = Services::new(&SharedCatalog::new(catalog), setup);
        let (dialer, incoming) = net::in_process()?;
        tokio::spawn(
            net::server(guard)
                .add_service(AnalysisServer::new(analysis))
                .add_service(TrackerServer::new(tracker))
                .serve_with_incoming(incoming),
        );
        Ok(dialer)
    }
}

fn is_data_directory(data: &Path) -> bool {
    [data.join(CATALOG), data.join(SHARED), Authority::directory(data)].iter().any(|part| part.exists())
}

/// Whether the directory has a catalog, and has not given it up for a database.
pub(super) fn has_own_catalog(data: &Path) -> bool {
    data.join(CATALOG).exists() && !data.join(SHARED).exists()
}

/// A data directory, as the place of its own catalog.
pub(super) fn own_catalog(data: &Path) -> Result<Location> {
    check_unshared(data)?;
    if data.join(UNFINISHED).exists() && !data.join(CATALOG).exists() {
        let data = data.display();
        return Err(Kind::Usage.because(format!("{data} is an unfinished backup; start from another")));
    }
    Ok(Location::Directory(data.into()))
}

/// Notes that the directory's catalog is in a database from now on.
pub(super) fn mark_shared(data: &Path, database: &Location) -> Result<()> {
    std::fs::create_dir_all(data).on("create", data)?;
    durable::write("tracker.store", &data.join(SHARED), format!("{database}\n").as_bytes(), 0o644)
}

/// A forgotten --store must not start an empty or outdated catalog, which would lack tags and revocations.
pub(super) fn check_unshared(data: &Path) -> Result<()> {
    let mark = data.join(SHARED);
    let Some(database) = durable::absent_is_none(std::fs::read_to_string(&mark)).on("read", &mark)? else {
        return Ok(());
    };
    Err(Kind::Usage.because(format!(
        "the catalog of {} is in {}; give --store, or bring it back with `tracker migrate`, or delete {} to do without it",
        data.display(),
        database.trim(),
        mark.display()
    )))
}

/// Whoever can read the authority's key is an admin already.
fn dialer_for(data: &Path) -> Result<Dialer> {
    let path = data.join(ADDRESS);
    let text = std::fs::read_to_string(&path).on("read", &path)?;
    let url: Url = text.parse()?;
    let admin = authority::identity(LOCAL_ADMIN.parse()?, Role::Admin, Duration::from_secs(24 * 60 * 60));
    let authority = Authority::existing(data)?.filter(|_| text.starts_with("https:"));
    Ok(Dialer::new(
        url,
        authority.map(|authority| Credentials::from_pem(&authority.issue(&admin, false)?)).transpose()?,
    ))
}
