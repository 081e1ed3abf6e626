//! Which library is each site's daemon, and whether that is live.

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    hello::{FLEET, Hello},
    holding::LibraryName,
    ids::LibraryId,
    names::SiteName,
    release::Refusals,
    report::Report,
    time::Timestamp,
};
use uuid::Uuid;

use super::{
    handle::Catalog,
    libraries,
    rows::{DaemonRow, Errands, LibraryRow, SiteRow},
    transaction::Transaction,
};

/// On what terms a daemon's heartbeat is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Claim {
    /// A connection's first, which fails if another library's daemon is live at the site.
    Open,
    /// A later one. It is ignored if the daemon has connected anew since, as it does when a tracker stalls.
    Renew,
    /// It displaces any other.
    Force,
}

/// The library of the site's daemon, if it has ever had one.
pub(crate) fn get(txn: &mut Transaction, site: &SiteName) -> Result<Option<LibraryRow>> {
    txn.get::<SiteRow>(site)?.map(|site| txn.require(&site.0)).transpose()
}

pub(super) fn unknown(site: &SiteName) -> Failure {
    Kind::NotFound.because(format!("no site called {site} has run a daemon; `tracker sites` lists them"))
}

/// The library of every site that has a daemon, live or not.
pub(crate) fn all(txn: &mut Transaction) -> Result<Vec<LibraryRow>> {
    let sites = txn.all::<SiteRow>()?;
    txn.require_many(sites.iter().map(|(_, site)| &site.0))
}

/// Makes a library its site's daemon, or renews that.
pub(crate) fn attend(
    catalog: &Catalog,
    access: &Access,
    name: &LibraryName,
    daemon: &DaemonRow,
    (hello, refusals, report): (&Hello, &Refusals, Option<&Report>),
    claim: Claim,
) -> Result<()> {
    catalog.write(|txn| {
        let library = libraries::enter(txn, access, name)?;
        let has_moved = library.live_daemon().is_some_and(|live| live.connection != daemon.connection);
        if has_moved && claim == Claim::Renew {
            return Ok(());
        }
        match get(txn, &name.site)? {
            Some(same) if same.name == *name => txn.volatile(),
            Some(other) if other.live_daemon().is_some() && claim != Claim::Force => {
                return Err(Kind::Conflict.because(format!(
                    "the site {} already has a daemon; give this one another --site",
                    name.site
                )));
            }
            other => {
                if let Some(other) = other {
                    let id = other.name.id;
                    txn.delete::<Report>(&id);
                    txn.delete::<Errands>(&id);
                    txn.put(&id, &LibraryRow { daemon: None, ..other });
                }
                txn.put(&name.site, &SiteRow(name.id));
            }
        }
        match report {
            Some(report) => txn.put(&name.id, report),
            None if claim != Claim::Renew && !hello.features.has(FLEET) => txn.delete::<Report>(&name.id),
            None => {}
        }
        txn.put(
            &name.id,
            &LibraryRow {
                last_seen: Timestamp::now(),
                daemon: Some(daemon.clone()),
                hello: hello.clone(),
                refusals: refusals.clone(),
                ..library
            },
        );
        Ok(())
    })
}

/// Notes that a daemon's connection has ended, unless it has made another since.
pub(crate) fn leave(catalog: &Catalog, library: LibraryId, connection: Uuid) -> Result<()> {
    catalog.write(|txn| {
        txn.volatile();
        let Some(mut row) = txn.get::<LibraryRow>(&library)? else { return Ok(()) };
        if let Some(daemon) = row.daemon.as_mut().filter(|daemon| daemon.connection == connection) {
            daemon.live_until = Timestamp::default();
            txn.put(&library, &row);
        }
        Ok(())
    })
}
