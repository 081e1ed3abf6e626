//! Forgets a site.

use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
    report::Report,
};
use blockferry_proto::NamedImage;

use super::{
    fleet,
    handle::Catalog,
    holdings,
    rows::{Enlisted, Errands, SiteRow},
    sites,
};

/// Gives the images of which it has the only copy. A library with no daemon, such as a runner's, is no copy: nothing says
/// that it is still there.
pub(crate) fn retire(catalog: &Catalog, site: &SiteName, dry_run: bool) -> Result<Vec<NamedImage>> {
    let only_copies = catalog.read(|txn| {
        let mut others = fleet::gather(txn)?;
        let held = others.remove(site).ok_or_else(|| sites::unknown(site))?.holdings.into_keys();
        held.filter(|&image| !others.values().any(|other| other.holds(image)))
            .map(|image| fleet::named(txn, image))
            .collect()
    })?;
    if dry_run {
        return Ok(only_copies);
    }
    catalog.write_matrix(|txn, _| {
        let library = sites::get(txn, site)?.ok_or_else(|| sites::unknown(site))?;
        if library.live_daemon().is_some() {
            return Err(Kind::Conflict
                .because(format!("{site} is live, and would come back at once; stop its daemon first")));
        }
        txn.delete::<SiteRow>(site);
        txn.delete::<Enlisted>(site);
        txn.delete::<Report>(&library.name.id);
        txn.delete::<Errands>(&library.name.id);
        holdings::forget(txn, library.name.id)
    })?;
    Ok(only_copies)
}
