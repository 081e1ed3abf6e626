//! How a command finds the tracker: by its address, or by its data directory.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use blockferry_agent::client::Tracker;
use blockferry_common::{
    cli::{CommonOptions, Output},
    failure::{Kind, OnFile, Result},
    names::SiteName,
    net::{self, Credentials, Dialer, Meter, Role, Url},
};
use blockferry_proto::{analysis_server::AnalysisServer, tracker_server::TrackerServer};

use crate::{
    authority::{self, Authority, Register},
    catalog::Catalog,
    service::Service,
};

pub(super) const CATALOG: &str = "catalog";
/// What a backup's catalog is called until it is whole.
pub(super) const UNFINISHED: &str = "unfinished";
/// Where a running tracker says that it listens.
pub(super) const ADDRESS: &str = "address";
pub(super) const DEFAULT_SITE: &str = "production";

pub(super) struct Session {
    pub(super) output: Output,
    common: CommonOptions,
    pub(super) given_data: Option<PathBuf>,
}

impl Session {
    pub(super) fn new(common: CommonOptions, given_data: Option<PathBuf>) -> Self {
        Self { output: common.output(), common, given_data }
    }

    pub(super) fn data(&self) -> Result<PathBuf> {
        let data =
            self.given_data.clone().or_else(|| dirs::data_dir().map(|data| data.join("blockferry-tracker")));
        data.ok_or_else(|| Kind::Usage.because("this user has no home directory; give --data"))
    }

    /// With a data directory, that is its tracker if one runs, and otherwise its catalog, served to this process alone.
    pub(super) fn tracker(&self) -> Result<Tracker> {
        let dialer = match &self.given_data {
            None => self.common.dialer()?,
            Some(data) if !data.join(CATALOG).exists() && !Authority::directory(data).exists() => {
                return Err(
                    Kind::NotFound.because(format!("{} is not a tracker's data directory", data.display()))
                );
            }
            Some(data) => match open_service(data, DEFAULT_SITE.parse()?, Authority::existing(data)?) {
                Ok(service) => {
                    let (dialer, incoming) = net::in_process()?;
                    tokio::spawn(
                        net::server()
                            .add_service(AnalysisServer::new(service.clone()))
                            .add_service(TrackerServer::new(service))
                            .serve_with_incoming(incoming),
                    );
                    dialer
                }
                Err(failure) if failure.kind == Kind::Conflict => dialer_for(data)?,
                Err(failure) => return Err(failure),
            },
        };
        Ok(Tracker::connect(&dialer, &Meter::default()))
    }
}

/// Opens the catalog in `data`, with all that the authority has ever revoked.
pub(super) fn open_service(
    data: &Path,
    default_site: SiteName,
    authority: Option<Authority>,
) -> Result<Service> {
    if data.join(UNFINISHED).exists() && !data.join(CATALOG).exists() {
        let data = data.display();
        return Err(Kind::Usage.because(format!("{data} is an unfinished backup; start from another")));
    }
    let catalog = Catalog::open(&data.join(CATALOG))?;
    if let Some(authority) = &authority {
        authority.noted(Register::Revoked)?.iter().try_for_each(|(name, at)| catalog.revoke(name, *at))?;
    }
    Ok(Service {
        catalog: catalog.into(),
        default_site,
        authority: authority.map(Arc::new),
        itself: None,
        transfers: Default::default(),
    })
}

/// Whoever can read the authority's key is an admin already.
fn dialer_for(data: &Path) -> Result<Dialer> {
    let path = data.join(ADDRESS);
    let text = std::fs::read_to_string(&path).on("read", &path)?;
    let url: Url = text.parse()?;
    let admin = authority::identity("local-admin".parse()?, Role::Admin, Duration::from_secs(24 * 60 * 60));
    let authority = Authority::existing(data)?.filter(|_| text.starts_with("https:"));
    Ok(Dialer::new(
        url,
        authority.map(|authority| Credentials::from_pem(&authority.issue(&admin, false)?)).transpose()?,
    ))
}
