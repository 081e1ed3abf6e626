//! Housekeeping that a site's daemon does for a command elsewhere.

use blockferry_common::net::{Access, Role};
use blockferry_model::{
    chore::{Chore, Outcome},
    failure::{Failure, Kind, Result},
    hello::FLEET,
    names::SiteName,
    time::Timestamp,
};
use uuid::Uuid;

use super::{
    handle::Catalog,
    libraries,
    notices::JOBS,
    rows::{ChoreRow, LibraryRow},
    sites,
    transfers::LEASE,
};

const MOST_CHORES: usize = 1024;

/// Only the site itself and its admins may ask.
pub(crate) fn ask(catalog: &Catalog, access: &Access, site: &SiteName, chore: &Chore) -> Result<Uuid> {
    if let Some(identity) =
        access.as_ref().filter(|identity| !(identity.role.is_of_a_site() && identity.name == *site))
    {
        if identity.role != Role::Admin {
            return Err(Kind::Denied
                .because(format!("{} may not look after {site}; that takes an admin", identity.name)));
        }
        identity.check_push(site)?;
    }
    catalog.write(|txn| {
        txn.volatile();
        let library = sites::get(txn, site)?.ok_or_else(|| sites::unknown(site))?;
        library.live_daemon().ok_or_else(|| offline(site))?;
        library.hello.meet([FLEET], site)?;
        let (lapsed, others): (Vec<_>, Vec<_>) =
            txn.all::<ChoreRow>()?.into_iter().partition(|(_, row)| row.lapses.has_passed());
        if others.len() >= MOST_CHORES {
            return Err(
                Kind::Interrupted.because(format!("{MOST_CHORES} commands are already waiting for sites"))
            );
        }
        lapsed.iter().for_each(|(id, _)| txn.delete::<ChoreRow>(id));
        let id = Uuid::new_v4();
        txn.put(
            &id,
            &ChoreRow {
                library: library.name,
                chore: chore.clone(),
                outcome: None,
                lapses: Timestamp::now() + LEASE,
            },
        );
        txn.notify(JOBS);
        Ok(id)
    })
}

fn offline(site: &SiteName) -> Failure {
    Kind::Unreachable.because(format!("the site {site} is offline; start `agent serve` there"))
}

/// Takes the outcome if there is one, and otherwise keeps the chore from lapsing.
pub(crate) fn collect(catalog: &Catalog, id: Uuid) -> Result<Option<Outcome>> {
    catalog.write(|txn| {
        txn.volatile();
        let row: ChoreRow = txn
            .get(&id)?
            .ok_or_else(|| Kind::Interrupted.because("the tracker has forgotten the request"))?;
        if row.outcome.is_some() {
            txn.delete::<ChoreRow>(&id);
            return Ok(row.outcome);
        }
        txn.get::<LibraryRow>(&row.library.id)?
            .filter(|library| library.live_daemon().is_some())
            .ok_or_else(|| offline(&row.library.site))?;
        if row.lapses <= Timestamp::now() + LEASE / 2 {
            txn.put(&id, &ChoreRow { lapses: Timestamp::now() + LEASE, ..row });
        }
        Ok(None)
    })
}

/// One that nobody waits for any more is dropped.
pub(crate) fn report(catalog: &Catalog, access: &Access, id: Uuid, outcome: &Outcome) -> Result<()> {
    catalog.write(|txn| {
        txn.volatile();
        let Some(row) = txn.get::<ChoreRow>(&id)? else { return Ok(()) };
        libraries::spoken_for(txn, access, &row.library)?;
        txn.put(&id, &ChoreRow { outcome: Some(outcome.clone()), ..row });
        txn.notify(id);
        Ok(())
    })
}
