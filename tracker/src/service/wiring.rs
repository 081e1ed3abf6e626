//! Puts the services together, and gives each part only what it uses.

use std::sync::Arc;

use blockferry_common::{
    metrics::Transfers,
    net::{Guard, Identity},
};
use blockferry_model::{ids::LibraryId, names::SiteName};
use tokio::sync::watch;

use super::{
    analysis::AnalysisService, announce::Sites, attend::Daemons, credentials::AuthorityService,
    deliver::Deliveries, gate::Gate, herald::Herald, own_site::OwnSite, plan::Planning, rpc::TrackerService,
    shared::SharedCatalog, upkeep::Upkeep, webhooks::Webhooks,
};
use crate::{authority::Authority, issuers::Issuers};

pub(crate) struct Setup {
    /// Where pushes go unless told otherwise.
    pub(crate) default_site: SiteName,
    pub(crate) authority: Option<Authority>,
    pub(crate) issuers: Option<Issuers>,
    /// The identity in the tracker's own certificate.
    pub(crate) itself: Option<Identity>,
    /// The library of the site in this process.
    pub(crate) own_library: Option<LibraryId>,
    /// That site has one address for all. Otherwise callers reach it at the address that they reached the tracker by.
    pub(crate) is_advertised: bool,
    /// As destinations are told of them.
    pub(crate) depots: Vec<String>,
    pub(crate) webhooks: Webhooks,
}

pub(crate) struct Services {
    pub(crate) tracker: TrackerService,
    pub(crate) analysis: AnalysisService,
    pub(crate) upkeep: Upkeep,
    pub(crate) credentials: AuthorityService,
    pub(crate) guard: Guard,
    /// Of the transfers that this process sees end.
    pub(crate) counts: Transfers,
}

impl Services {
    pub(crate) fn new(catalog: &SharedCatalog, setup: Setup) -> Self {
        let Setup { default_site, authority, issuers, itself, own_library, is_advertised, depots, webhooks } =
            setup;
        let (authority, own_site) =
            (authority.map(Arc::new), OwnSite(own_library.filter(|_| !is_advertised)));
        let gate = Gate { catalog: catalog.clone(), itself, listed: Arc::default() };
        let credentials = AuthorityService {
            catalog: catalog.clone(),
            authority: authority.clone(),
            issuers: issuers.map(Arc::new),
        };
        let (counts, board) = (Transfers::default(), watch::Sender::default());
        let herald = Herald { counts: counts.clone(), webhooks };
        let tracker = TrackerService {
            herald: herald.clone(),
            catalog: catalog.clone(),
            gate: gate.clone(),
            credentials: credentials.clone(),
            daemons: Daemons {
                catalog: catalog.clone(),
                gate: gate.clone(),
                own_site,
                herald: herald.clone(),
                board: board.subscribe(),
            },
            deliveries: Deliveries {
                catalog: catalog.clone(),
                gate: gate.clone(),
                default_site: default_site.clone(),
                own_site,
                herald: herald.clone(),
            },
            planning: Planning { catalog: catalog.clone(), default_site: default_site.clone(), own_site },
            sites: Sites { default: default_site, built_in: own_library },
            depots,
        };
        Self {
            tracker,
            analysis: AnalysisService { catalog: catalog.clone() },
            upkeep: Upkeep { catalog: catalog.clone(), authority, herald: herald.clone(), board },
            credentials,
            guard: gate.guard(),
            counts,
        }
    }
}
