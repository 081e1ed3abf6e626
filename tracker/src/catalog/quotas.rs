//! Limits on what a publisher may have sent, and on what a site may be sent.
//!
//! An image counts with all its data, once for each site that holds or is receiving it.

use std::collections::BTreeSet;

use blockferry_common::net::{Access, Identity};
use blockferry_model::{
    failure::{Kind, Result},
    ids::{ImageId, LibraryId},
    units::{count, size},
};

use super::{
    handle::Catalog,
    holdings, images,
    rows::{ImageRow, Payer, Quota, Transfer},
    sites,
    transaction::Transaction,
};

/// What counts against a quota now.
pub(crate) struct Usage {
    pub(crate) bytes: u64,
    pub(crate) running: u32,
    placed: BTreeSet<(LibraryId, ImageId)>,
}

/// With neither limit, removes the quota.
pub(crate) fn set(
    catalog: &Catalog,
    payer: &Payer,
    bytes: Option<u64>,
    transfers: Option<u32>,
) -> Result<(Quota, Usage)> {
    catalog.write(|txn| {
        let quota = Quota { bytes, transfers, ..txn.get(payer)?.unwrap_or_default() };
        if bytes.is_some() || transfers.is_some() {
            txn.put(payer, &quota)
        } else {
            txn.delete::<Quota>(payer)
        }
        usage(txn, payer, &quota).map(|usage| (quota, usage))
    })
}

pub(crate) fn all(txn: &mut Transaction) -> Result<Vec<(Payer, (Quota, Usage))>> {
    let measured = txn.all::<Quota>()?.into_iter();
    measured.map(|(payer, quota)| usage(txn, &payer, &quota).map(|usage| (payer, (quota, usage)))).collect()
}

fn usage(txn: &mut Transaction, payer: &Payer, quota: &Quota) -> Result<Usage> {
    let counts = |transfer: &Transfer| match payer {
        Payer::Site(site) => transfer.destination.site == *site,
        Payer::Publisher(name) => transfer
            .askers
            .iter()
            .any(|asker| asker.parse::<Identity>().is_ok_and(|asker| asker.name == *name)),
    };
    let running = txn.all::<Transfer>()?.into_iter().map(|(_, transfer)| transfer);
    let running = Vec::from_iter(running.filter(|transfer| transfer.is_running() && counts(transfer)));
    let libraries: BTreeSet<_> = match payer {
        Payer::Site(site) => sites::get(txn, site)?.iter().map(|library| library.name.id).collect(),
        Payer::Publisher(_) => quota.placed.iter().map(|(library, _)| *library).collect(),
    };
    let (is_site, mut placed) = (matches!(payer, Payer::Site(_)), BTreeSet::new());
    for library in libraries {
        let held = holdings::of(txn, library)?.into_keys().map(|image| (library, image));
        placed.extend(held.filter(|place| is_site || quota.placed.contains(place)));
    }
    let arriving = running.iter().map(|transfer| (transfer.destination.id, transfer.order.image));
    placed.extend(arriving.filter(|place| is_site || quota.placed.contains(place)));
    let rows = txn.get_many::<ImageRow>(placed.iter().map(|(_, image)| image))?;
    Ok(Usage {
        bytes: rows.iter().flatten().map(|row| row.data).sum(),
        running: running.len() as u32,
        placed,
    })
}

/// Counts a transfer that is about to start against its destination and whoever asked, or refuses it.
pub(super) fn charge(txn: &mut Transaction, access: &Access, transfer: &Transfer) -> Result<()> {
    let (library, image) = (transfer.destination.id, transfer.order.image);
    let publisher = access.as_ref().map(|identity| Payer::Publisher(identity.name.clone()));
    let payers =
        Vec::from_iter(publisher.into_iter().chain([Payer::Site(transfer.destination.site.clone())]));
    for (payer, quota) in payers.iter().zip(txn.get_many::<Quota>(&payers)?) {
        let Some(quota) = quota else { continue };
        let (Usage { bytes, running, mut placed }, (kind, name)) =
            (usage(txn, payer, &quota)?, payer.parts());
        let refused = |why, option| {
            Kind::NoSpace.because(format!(
                "{payer} is at its quota: {why}, or raise it with `tracker quota --{kind} {name} --{option}`"
            ))
        };
        if let Some(most) = quota.transfers.filter(|&most| running >= most) {
            let most = count(most.into(), "transfer");
            return Err(refused(
                format!("it may have {most} at once; try again when one has ended"),
                "transfers",
            ));
        }
        if holdings::of(txn, library)?.contains_key(&image) || !placed.insert((library, image)) {
            continue;
        }
        let more = images::get(txn, image)?.data;
        if let Some(most) = quota.bytes.filter(|&most| bytes.saturating_add(more) > most) {
            let [bytes, more, most] = [bytes, more, most].map(size);
            return Err(refused(
                format!("it has {bytes} of {most}, and this image has {more}; remove or prune images"),
                "bytes",
            ));
        }
        if let Payer::Publisher(_) = payer {
            txn.put(payer, &Quota { placed, ..quota });
        }
    }
    Ok(())
}
