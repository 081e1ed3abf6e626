//! The rest of the page: images by site, the sites, the tags, and the figures.

use std::collections::{BTreeSet, HashMap};

use askama::Template;
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    image::{Image, Presence, Status},
    names::SiteName,
    tag::Tag,
    time::Timestamp,
    units::{count, size},
};
use blockferry_proto::{NamedImage, SiteSummary};
use parking_lot::Mutex;

use super::{
    figures::{Dendrogram, HeatMap},
    view::{PAGE, View},
};
use crate::{
    analysis::{
        labels::labels,
        overlap::Pairs,
        tree,
        tree::{Join, Measure},
    },
    catalog::{Transaction, census, presence, tags},
};

/// A tag shows this many of its latest moves.
const MOVES: usize = 20;

#[derive(Template)]
#[template(path = "library.html")]
pub(super) struct Library {
    pub(super) view: View,
    /// How many images the view has, on all of its pages.
    found: usize,
    /// Those on this page, newest first, and the sites that have any of them.
    images: Vec<Image>,
    columns: BTreeSet<SiteName>,
    sites: Vec<SiteSummary>,
    /// The one that moved last comes first.
    tags: Vec<Tag>,
    names: HashMap<ImageId, String>,
    heat: HeatMap,
    tree: Dendrogram,
}

/// The figures that were asked for last. Images never change, so these hold for as long as the same are shown.
#[derive(Default)]
pub(super) struct Memo(Mutex<Option<Compared>>);

#[derive(Clone)]
struct Compared {
    images: Vec<ImageId>,
    by: Measure,
    blocks: Pairs,
    joins: Vec<Join>,
}

impl Memo {
    fn compare(&self, txn: &mut Transaction, images: Vec<ImageId>, by: Measure) -> Result<Compared> {
        if let Some(last) = self.0.lock().as_ref().filter(|last| last.images == images && last.by == by) {
            return Ok(last.clone());
        }
        let columns = census::columns(txn, &images)?;
        let blocks = Pairs::of(columns.len(), &census::take(txn, &columns)?.shares);
        let joins = match by {
            Measure::Offset => tree::by_offset(&census::alignment(txn, &columns)?, tree::UNRELATED),
            Measure::Content => tree::by_content(&blocks, tree::UNRELATED),
        };
        Ok(self.0.lock().insert(Compared { images, by, blocks, joins }).clone())
    }
}

impl Library {
    pub(super) fn read(
        txn: &mut Transaction,
        mut view: View,
        sites: Vec<SiteSummary>,
        memo: &Memo,
    ) -> Result<Self> {
        let mut images = presence::describe_all(txn)?;
        let named = |image: &Image| NamedImage {
            id: image.id.to_string(),
            name: image.description.name().map(ToString::to_string),
        };
        let labels = labels(&images.iter().map(named).collect::<Vec<_>>());
        let names: HashMap<_, _> = images.iter().map(|image| image.id).zip(labels).collect();

        images
            .iter_mut()
            .for_each(|image| image.sites.retain(|_, presence| presence.status != Status::Absent));
        images.retain(|image| view.shows(image));
        let found = images.len();
        view.page = view.page.min(found.div_ceil(PAGE)).max(1);
        let images: Vec<_> = images.into_iter().rev().skip((view.page - 1) * PAGE).take(PAGE).collect();

        let compared = memo.compare(txn, images.iter().rev().map(|image| image.id).collect(), view.by)?;
        let shown: Vec<_> = compared.images.iter().map(|image| names[image].clone()).collect();
        let mut tags = tags::with_history(txn, None, false)?;
        tags.sort_by_key(|tag| std::cmp::Reverse(tag.history.last().map(|moved| moved.at)));
        Ok(Self {
            heat: HeatMap::of(&compared.blocks, &shown),
            tree: Dendrogram::of(&compared.joins, view.by, &shown),
            columns: images.iter().flat_map(|image| image.sites.keys().cloned()).collect(),
            sites,
            view,
            found,
            images,
            tags,
            names,
        })
    }

    /// An image in a tag's history may have left the catalog.
    fn name(&self, image: &ImageId) -> String {
        self.names.get(image).cloned().unwrap_or_else(|| format!("{} (removed)", image.short()))
    }

    /// The place of the page's first image, from 1.
    fn first(&self) -> usize {
        (self.view.page - 1) * PAGE + 1
    }
}

fn status(presence: &Presence) -> String {
    if presence.staged { "staged".into() } else { presence.status.to_string() }
}

/// To the minute, in UTC.
fn minute(time: &Timestamp) -> String {
    time.to_string()[..16].replace('T', " ")
}

fn moves(tag: &Tag) -> String {
    count(tag.history.len() as u64, "move")
}
