//! Works out each image's status at each site.

use std::collections::{BTreeMap, HashMap};

use blockferry_model::{
    failure::Result,
    holding::Holdings,
    ids::{ImageId, LibraryId},
    image::{Image, Presence, Status},
    names::{SiteName, TagName},
};
use blockferry_planner::{
    matrix::{BlockSet, Cluster, ImageSet},
    plan::Shelf,
};

use super::{LibraryRow, State, Transaction, Transfer, images::ImageRow, tags::TagRow};

/// What the statuses of all images follow from.
struct Survey {
    libraries: Vec<(LibraryRow, Shelf)>,
    holdings: HashMap<LibraryId, Holdings>,
    running: HashMap<(LibraryId, ImageId), Status>,
    tags: BTreeMap<ImageId, Vec<TagName>>,
}

impl Transaction<'_> {
    /// The libraries that stand for their sites: a daemon's; failing that, those whose credentials bear
    /// the site's name; failing that, all of that name.
    pub(crate) fn representatives(&mut self) -> Result<Vec<(LibraryRow, Shelf)>> {
        let mut libraries: Vec<_> =
            self.all::<LibraryRow>()?.into_iter().map(|(_, library)| library).collect();
        let mut best = HashMap::new();
        for library in &libraries {
            let best = best.entry(library.name.site.clone()).or_default();
            *best = library.standing().max(*best);
        }
        libraries.retain(|library| library.standing() == best[&library.name.site]);
        let shelves = self.get_many(libraries.iter().map(|library| &library.name.id))?;
        Ok(libraries.into_iter().zip(shelves.into_iter().map(Option::unwrap_or_default)).collect())
    }

    pub(crate) fn describe(&mut self, image: ImageId) -> Result<Image> {
        let row = self.image(image)?;
        let clusters = self.clusters_touching(&BlockSet::of(&self.layout(row.number)?))?;
        self.survey()?.describe(self, image, row, clusters.values().map(|cluster| &cluster.images).collect())
    }

    /// Oldest first.
    pub(crate) fn describe_all(&mut self) -> Result<Vec<Image>> {
        let (mut survey, mut images, mut sets) = (self.survey()?, self.all::<ImageRow>()?, Vec::new());
        images.sort_by_key(|(_, row)| row.number);
        self.for_each(|_, cluster: Cluster| {
            sets.push(cluster.images);
            Ok(())
        })?;
        // The smallest set is the likeliest to be missing, which ends the search at once.
        sets.sort_by_cached_key(ImageSet::len);
        let mut sets_of = HashMap::<u32, Vec<_>>::new();
        sets.iter().for_each(|set| set.iter().for_each(|image| sets_of.entry(image).or_default().push(set)));
        let describe = |(image, row): (_, ImageRow)| {
            let sets = sets_of.remove(&row.number.0).unwrap_or_default();
            survey.describe(self, image, row, sets)
        };
        images.into_iter().map(describe).collect()
    }

    fn survey(&mut self) -> Result<Survey> {
        let running = self.all::<Transfer>()?.into_iter().filter_map(|(_, transfer)| match transfer.state {
            State::Running(progress) => {
                Some(((transfer.destination.id, transfer.order.image), progress.status))
            }
            _ => None,
        });
        let mut tags = BTreeMap::<_, Vec<_>>::new();
        self.all::<TagRow>()?
            .into_iter()
            .for_each(|(name, tag)| tags.entry(tag.image).or_default().push(name));
        Ok(Survey {
            libraries: self.representatives()?,
            holdings: HashMap::new(),
            running: running.collect(),
            tags,
        })
    }
}

impl Survey {
    /// `sets` has the images of each of this image's clusters.
    fn describe(
        &mut self,
        txn: &mut Transaction,
        id: ImageId,
        row: ImageRow,
        sets: Vec<&ImageSet>,
    ) -> Result<Image> {
        let mut sites = BTreeMap::<SiteName, Presence>::new();
        for (library, shelf) in &self.libraries {
            let here = library.name.id;
            let presence = if shelf.sound.contains(row.number.0) {
                if let std::collections::hash_map::Entry::Vacant(unread) = self.holdings.entry(here) {
                    unread.insert(txn.holdings(here)?);
                }
                self.holdings[&here].get(&id).map(|holding| holding.presence()).unwrap_or_default()
            } else if let Some(&status) = self.running.get(&(here, id)) {
                Presence { status, ..Presence::default() }
            } else if sets.iter().all(|set| !set.is_disjoint(&shelf.sound)) {
                Presence { status: Status::Reconstitutable, ..Presence::default() }
            } else {
                Presence::default()
            };
            if presence.status != Status::Absent || library.daemon.is_some() || row.holders.contains(&here) {
                let best = sites.entry(library.name.site.clone()).or_default();
                *best = presence.max(std::mem::take(best));
            }
        }
        let (size, tags) = (row.root.size, self.tags.remove(&id).unwrap_or_default());
        Ok(Image { id, size, data: row.data, description: row.description, tags, added: row.added, sites })
    }
}
