//! Libraries, and who may speak for each.

use std::{collections::HashMap, time::Duration};

use blockferry_common::net::{Access, Right, Role};
use blockferry_model::{
    failure::{Kind, Result},
    hello::Hello,
    holding::LibraryName,
    time::Timestamp,
};
use blockferry_planner::plan::Shelf;

use super::{
    rows::{LibraryRow, SiteRow},
    transaction::Transaction,
};

/// How stale `last_seen` may get before it is written again.
const SEEN_PRECISION: Duration = Duration::from_secs(60);

/// For what a call's method does not need, but its request does.
pub(crate) fn require(access: &Access, right: Right) -> Result<()> {
    access.as_ref().map_or(Ok(()), |identity| identity.require(right))
}

pub(super) fn check_speaker(txn: &mut Transaction, access: &Access, library: &LibraryRow) -> Result<()> {
    let (Some(identity), site) = (access, &library.name.site) else { return Ok(()) };
    let (name, allowed) = match identity.role {
        Role::Admin if identity.sites.allow(site.as_str()) => return Ok(()),
        Role::Site | Role::Fetcher => (&identity.name, identity.name == *site),
        Role::Publisher | Role::Admin => {
            let owns = library.owner.as_ref().is_none_or(|owner| *owner == identity.name);
            (&identity.name, owns && txn.get::<SiteRow>(site)?.is_none())
        }
        Role::Reader => (&identity.name, false),
    };
    if allowed {
        return Ok(());
    }
    Err(Kind::Denied.because(format!(
        "{name} may not speak for this library, which is of the site {site}; give another --library and --site"
    )))
}

/// The row of a library that the caller may speak for. A new one is not yet written.
pub(super) fn spoken_for(txn: &mut Transaction, access: &Access, name: &LibraryName) -> Result<LibraryRow> {
    let new = || LibraryRow {
        name: name.clone(),
        owner: None,
        last_seen: Timestamp::default(),
        daemon: None,
        hello: Hello::first_release(),
        refusals: Default::default(),
    };
    let library = txn.get(&name.id)?.unwrap_or_else(new);
    check_speaker(txn, access, &library)?;
    if library.name != *name {
        return Err(
            Kind::Denied.because(format!("this library is registered for the site {}", library.name.site))
        );
    }
    Ok(library)
}

/// Like [`spoken_for`], and notes that the library has been seen.
pub(super) fn enter(txn: &mut Transaction, access: &Access, name: &LibraryName) -> Result<LibraryRow> {
    let mut library = spoken_for(txn, access, name)?;
    let claims = library.owner.is_none() && access.is_some();
    if claims || (library.last_seen + SEEN_PRECISION).has_passed() {
        library.owner = library.owner.or_else(|| access.as_ref().map(|identity| identity.name.clone()));
        library.last_seen = Timestamp::now();
        txn.put(&name.id, &library);
    }
    Ok(library)
}

/// The libraries that stand for their sites: a daemon's; failing that, those whose credentials bear
/// the site's name; failing that, all of that name.
pub(crate) fn representatives(txn: &mut Transaction) -> Result<Vec<(LibraryRow, Shelf)>> {
    let mut libraries: Vec<_> = txn.all::<LibraryRow>()?.into_iter().map(|(_, library)| library).collect();
    let mut best = HashMap::new();
    for library in &libraries {
        let best = best.entry(library.name.site.clone()).or_default();
        *best = claim_to_name(library).max(*best);
    }
    libraries.retain(|library| claim_to_name(library) == best[&library.name.site]);
    let shelves = txn.get_many(libraries.iter().map(|library| &library.name.id))?;
    Ok(libraries.into_iter().zip(shelves.into_iter().map(Option::unwrap_or_default)).collect())
}

/// How good a library's claim to its site's name is. A publisher may take any name that no daemon has.
fn claim_to_name(library: &LibraryRow) -> (bool, bool) {
    (library.daemon.is_some(), library.owner.as_ref() == Some(&library.name.site))
}
