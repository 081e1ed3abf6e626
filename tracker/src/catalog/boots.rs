//! The orders in which boots have read images. Each lasts for as long as its image does.

use std::{cmp::Reverse, collections::BTreeMap};

use blockferry_model::{block::blocks_in, boot::BootOrder, failure::Result, ids::ImageId};
use blockferry_planner::matrix::ImageNumber;
use blockferry_proto::KnownBootOrder;

use super::{handle::Catalog, images, rows::BootRow, transaction::Transaction};

/// An image that has less of this one than one part in so many says nothing about its boot.
const LEAST_PART: u64 = 4;

pub(crate) fn keep(catalog: &Catalog, image: ImageId, order: &BootOrder) -> Result<()> {
    catalog.write(|txn| {
        let number = images::get(txn, image)?.number;
        txn.put(&number, &BootRow(order.encode()));
        Ok(())
    })
}

/// The image's own, or else that of the image which shares the most with it.
pub(crate) fn nearest(txn: &mut Transaction, image: ImageId) -> Result<KnownBootOrder> {
    let row = images::get(txn, image)?;
    if let Some(BootRow(order)) = txn.get(&row.number)? {
        return Ok(KnownBootOrder { order: Some(order), own: true });
    }
    let mut shared = BTreeMap::<ImageNumber, u64>::new();
    for cluster in images::clusters_of(txn, row.number)? {
        let blocks = cluster.blocks.len();
        cluster.images.iter().for_each(|other| *shared.entry(ImageNumber(other)).or_default() += blocks);
    }
    let mut related =
        Vec::from_iter(shared.into_iter().filter(|&(_, blocks)| blocks * LEAST_PART >= blocks_in(row.data)));
    related.sort_unstable_by_key(|&(other, blocks)| Reverse((blocks, other)));
    let order =
        related.into_iter().find_map(|(other, _)| txn.get::<BootRow>(&other).transpose()).transpose()?;
    Ok(KnownBootOrder { order: order.map(|row| row.0), own: false })
}
