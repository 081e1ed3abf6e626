//! Whether a push may announce a draft, and how much that may leave out.

use blockferry_model::{
    delivery::{Destination, Route},
    failure::{Result, required},
    ids::{ImageId, LibraryId},
    names::SiteName,
};
use blockferry_planner::matrix::{ImageNumber, ImageSet};

use super::{
    drafts,
    drafts::MOST_DRAFTS,
    holdings, libraries,
    libraries::Access,
    rows::{Numbered, Transfer},
    sites,
    transaction::Transaction,
};

/// The sender is told of each, and reads its manifest.
const LARGEST_BASIS: u64 = 64;

pub(crate) struct Terms {
    /// Blocks that are in none of these images need no prefix.
    pub(crate) basis: Option<Basis>,
}

/// All that a destination holds, where the sender holds it too.
pub(crate) struct Basis {
    pub(crate) numbers: ImageSet,
    pub(crate) images: Vec<ImageId>,
}

/// None unless the push goes to the site that is `built_in`. Any other would have to send the tracker all the
/// fingerprints, over a link that may be as dear as the sender's.
pub(crate) fn offer(
    txn: &mut Transaction,
    access: &Access,
    route: &Route,
    default_site: &SiteName,
    built_in: Option<LibraryId>,
) -> Result<Option<Terms>> {
    let sender = libraries::spoken_for(txn, access, required(route.caller.as_ref())?)?.name.id;
    let site = match &route.destination {
        Destination::Default => default_site,
        Destination::Site(site) => site,
        Destination::Caller => return Ok(None),
    };
    let destination = sites::get(txn, site)?.map(|library| library.name.id);
    let Some(destination) = destination.filter(|&library| Some(library) == built_in && library != sender)
    else {
        return Ok(None);
    };
    if drafts::all(txn)?.len() >= MOST_DRAFTS {
        return Ok(None);
    }
    let numbers = holdings::columns(txn, destination)?;
    // What another transfer is bringing may have some of this image's blocks.
    let brings =
        |(_, transfer): &(_, Transfer)| transfer.is_running() && transfer.destination.id == destination;
    if numbers.len() > LARGEST_BASIS
        || !numbers.is_subset(&holdings::columns(txn, sender)?)
        || txn.all()?.iter().any(brings)
    {
        return Ok(Some(Terms { basis: None }));
    }
    let images = txn.require_many::<Numbered>(&Vec::from_iter(numbers.iter().map(ImageNumber)))?;
    Ok(Some(Terms { basis: Some(Basis { numbers, images: images.iter().map(|image| image.0).collect() }) }))
}
