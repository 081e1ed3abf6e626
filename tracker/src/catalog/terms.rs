//! Whether a push may announce a draft, and what it can lean on to say less.

use blockferry_common::net::Access;
use blockferry_model::{
    delivery::{Destination, Route},
    failure::{Result, required},
    ids::{ImageId, LibraryId},
    manifest::{Sieve, prefix},
    names::SiteName,
    runs::Run,
};
use blockferry_planner::matrix::{BlockSet, ImageNumber, ImageSet, Layout};
use rangemap::RangeSet;

use super::{
    drafts,
    drafts::MOST_DRAFTS,
    fingerprints::PAGE,
    holdings, images, libraries,
    manifests::vanished,
    rows::{ImageRow, Numbered, Page, Transfer},
    sites,
    transaction::Transaction,
};

/// The sender is told of each, and reads its manifest.
const LARGEST_BASIS: u64 = 64;
/// Well within one message.
const LARGEST_SIEVE: u64 = 8 << 20;
const PAGES_PER_READ: usize = 1024;

pub(crate) struct Terms {
    /// Blocks that are in none of these images need no prefix.
    pub(crate) basis: Option<Basis>,
}

/// All that a destination holds.
pub(crate) struct Basis {
    pub(crate) numbers: ImageSet,
    /// None unless the sender holds them all too.
    pub(crate) images: Option<Vec<ImageId>>,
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
        Destination::Caller | Destination::CallerItself => return Ok(None),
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
    if numbers.len() > LARGEST_BASIS || txn.all()?.iter().any(brings) {
        return Ok(Some(Terms { basis: None }));
    }
    let mut images = None;
    if numbers.is_subset(&holdings::columns(txn, sender)?) {
        let rows = txn.require_many::<Numbered>(&Vec::from_iter(numbers.iter().map(ImageNumber)))?;
        images = Some(rows.iter().map(|image| image.0).collect());
    }
    Ok(Some(Terms { basis: Some(Basis { numbers, images }) }))
}

/// The layout of an image that a draft borrows blocks from, without its holes.
pub(crate) fn lent(txn: &mut Transaction, lender: ImageId) -> Result<Layout> {
    let (row, mut packed) = (txn.get::<ImageRow>(&lender)?.ok_or_else(vanished)?, Layout::default());
    images::layout(txn, row.number)?.iter().for_each(|run| packed.push(Run { at: packed.end(), ..*run }));
    Ok(packed)
}

/// None if it would take over `most` bytes, or if some of the blocks have no prefixes yet.
pub(crate) fn sieve(txn: &mut Transaction, basis: &ImageSet, most: u64) -> Result<Option<Sieve>> {
    let mut blocks = BlockSet::default();
    for image in basis.iter().map(ImageNumber) {
        blocks |= &BlockSet::of(&images::layout(txn, image)?);
        if Sieve::bytes_for(blocks.len()) > most.min(LARGEST_SIEVE) {
            return Ok(None);
        }
    }
    let (ids, mut sieve, mut left) =
        (RangeSet::from_iter(blocks.ranges()), Sieve::for_blocks(blocks.len()), blocks.len());
    let mut pages = Vec::from_iter(blocks.ranges().flat_map(|ids| ids.start / PAGE..ids.end.div_ceil(PAGE)));
    pages.dedup();
    for numbers in pages.chunks(PAGES_PER_READ) {
        for (&number, page) in numbers.iter().zip(txn.get_many::<Page>(numbers)?) {
            for (_, fingerprint) in
                page.unwrap_or_default().entries(number).filter(|(id, _)| ids.contains(&id.0))
            {
                sieve.insert(prefix(&fingerprint));
                left -= 1;
            }
        }
    }
    Ok((left == 0).then_some(sieve))
}
