//! Works out each image's status at each site.

use std::collections::{BTreeMap, HashMap};

use blockferry_model::{
    failure::Result,
    holding::{Holding, Holdings},
    ids::{ImageId, LibraryId},
    image::{Image, Presence, Status},
    names::{SiteName, TagName},
};
use blockferry_planner::{
    matrix::{Cluster, ImageSet},
    plan::Shelf,
};

use super::{
    holdings, images, libraries,
    rows::{ImageRow, LibraryRow, State, TagRow, Transfer},
    transaction::Transaction,
};
use crate::analysis::sharing::Sharing;

pub(crate) fn describe(txn: &mut Transaction, image: ImageId) -> Result<Image> {
    let row = images::get(txn, image)?;
    let sets = images::clusters_of(txn, row.number)?.into_iter().map(|cluster| cluster.images).collect();
    Ok(Survey::read(txn, [row.number.0].into(), sets)?.describe(image, row))
}

/// Oldest first.
pub(crate) fn describe_all(txn: &mut Transaction) -> Result<Vec<Image>> {
    let (mut images, mut sets) = (txn.all::<ImageRow>()?, Vec::new());
    images.sort_by_key(|(_, row)| row.number);
    txn.for_each(|_, cluster: Cluster| {
        sets.push(cluster.images);
        Ok(())
    })?;
    let mut survey = Survey::read(txn, images.iter().map(|(_, row)| row.number.0).collect(), sets)?;
    Ok(images.into_iter().map(|(image, row)| survey.describe(image, row)).collect())
}

/// What the statuses of some images follow from.
struct Survey {
    stocks: Vec<Stock>,
    running: HashMap<(LibraryId, ImageId), Status>,
    tags: BTreeMap<ImageId, Vec<TagName>>,
}

/// What a library has of the surveyed images.
struct Stock {
    library: LibraryRow,
    sound: ImageSet,
    holdings: Holdings,
    /// Those that it does not hold, but has every block of.
    reconstitutable: ImageSet,
}

impl Survey {
    /// `sets` has the images of each cluster that any of the `surveyed` is in.
    fn read(txn: &mut Transaction, surveyed: ImageSet, sets: Vec<ImageSet>) -> Result<Self> {
        let (sharing, mut stocks) = (Sharing::new(&surveyed, sets), Vec::new());
        for (library, Shelf { sound, .. }) in libraries::representatives(txn)? {
            let holds_any = !sound.is_disjoint(&surveyed);
            let holdings = if holds_any { holdings::of(txn, library.name.id)? } else { Holdings::new() };
            stocks.push(Stock { library, holdings, reconstitutable: sharing.covered_by(&sound), sound });
        }
        let running = txn.all::<Transfer>()?.into_iter().filter_map(|(_, transfer)| match transfer.state {
            State::Running(progress) => {
                Some(((transfer.destination.id, transfer.order.image), progress.status))
            }
            _ => None,
        });
        let mut tags = BTreeMap::<_, Vec<_>>::new();
        txn.all::<TagRow>()?
            .into_iter()
            .for_each(|(name, tag)| tags.entry(tag.image).or_default().push(name));
        Ok(Self { stocks, running: running.collect(), tags })
    }

    fn describe(&mut self, id: ImageId, row: ImageRow) -> Image {
        let mut sites = BTreeMap::<SiteName, Presence>::new();
        for Stock { library, sound, holdings, reconstitutable } in &self.stocks {
            let here = library.name.id;
            let presence = if sound.contains(row.number.0) {
                holdings.get(&id).map(Holding::presence).unwrap_or_default()
            } else if let Some(&status) = self.running.get(&(here, id)) {
                Presence { status, ..Presence::default() }
            } else if reconstitutable.contains(row.number.0) {
                Presence { status: Status::Reconstitutable, ..Presence::default() }
            } else {
                Presence::default()
            };
            if presence.status != Status::Absent || library.daemon.is_some() || row.libraries.contains(&here)
            {
                let best = sites.entry(library.name.site.clone()).or_default();
                *best = presence.max(std::mem::take(best));
            }
        }
        let (size, tags) = (row.root.size, self.tags.remove(&id).unwrap_or_default());
        Image { id, size, data: row.data, description: row.description, tags, added: row.added, sites }
    }
}
