//! The part of the page that changes by the second: the totals, the roll-outs and the transfers.

use askama::Template;
use blockferry_model::{
    delivery::Progress,
    failure::Result,
    ids::{ImageId, TransferId},
    image::Status,
    names::SiteName,
    units::size,
};

use crate::{
    analysis::overlap::{fraction, percent},
    catalog::{
        Transaction, rollouts,
        rows::{ImageRow, Savings, State, Transfer},
        savings,
    },
};

#[derive(Template)]
#[template(path = "activity.html")]
pub(super) struct Activity {
    images: usize,
    data: u64,
    savings: Savings,
    transfers: Vec<Row>,
    rollouts: Vec<blockferry_proto::Rollout>,
}

struct Row {
    id: TransferId,
    image: ImageId,
    name: String,
    site: SiteName,
    status: String,
    /// How far it is, and how far it has to go, while it runs.
    bar: Option<(u64, u64)>,
    note: String,
}

impl Activity {
    pub(super) fn read(txn: &mut Transaction) -> Result<Self> {
        let images = txn.all::<ImageRow>()?;
        let row = |(id, transfer): (TransferId, Transfer)| {
            let image = transfer.order.image;
            let name =
                images.iter().find(|(other, _)| *other == image).and_then(|(_, row)| row.description.name());
            let (status, bar, note) = match transfer.state {
                State::Running(progress) => running(progress),
                State::Done(receipt) => {
                    let note = format!("{} of {} was missing", size(receipt.missing), size(receipt.data));
                    (receipt.presence.status.to_string(), None, note)
                }
                State::Failed(failure) => ("failed".into(), None, failure.message),
            };
            let name = name.map_or_else(|| image.short(), ToString::to_string);
            Row { id, image, name, site: transfer.destination.site, status, bar, note }
        };
        let mut transfers: Vec<_> = txn.all::<Transfer>()?.into_iter().map(row).collect();
        transfers.sort_by_cached_key(|row| (row.bar.is_none(), row.site.clone(), row.name.clone()));
        Ok(Self {
            images: images.len(),
            data: images.iter().map(|(_, row)| row.data).sum(),
            savings: savings::total(txn)?,
            transfers,
            rollouts: rollouts::recent(txn)?,
        })
    }

    fn saved_share(&self) -> String {
        percent(fraction(self.savings.reused, self.savings.data))
    }
}

fn running(
    Progress { status, data, missing, arrived, checked, .. }: Progress,
) -> (String, Option<(u64, u64)>, String) {
    let (done, all, what) = if status == Status::InProgress && missing > 0 {
        (arrived, missing, "arrived")
    } else {
        (checked, data, "checked")
    };
    let note = if all == 0 { "planning".into() } else { format!("{} of {} {what}", size(done), size(all)) };
    (status.to_string(), Some((done, all.max(1))), note)
}
