//! The rows of tags and their moves.

use std::collections::BTreeMap;

use blockferry_model::{
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    release::{Release, Signature, Statement},
    tag::{Origin, TagMove},
    time::Timestamp,
};

use super::{
    form::{Stored, record},
    row::row,
};

pub(crate) struct TagRow {
    /// What it means where no site is meant. A move that names its sites leaves that as it is.
    pub(crate) image: ImageId,
    /// When it was last set, even to the image that it named. This never goes back.
    pub(crate) set_at: Timestamp,
    /// What it named before, latest last. A rollback takes one off.
    pub(crate) earlier: Vec<ImageId>,
    pub(crate) moves: u64,
    /// The requests that made the latest moves, latest first.
    pub(crate) requests: Vec<String>,
    /// What it names at each site: the last of these that fits. With none, it is `image` at all.
    pub(crate) reaches: Vec<Reach>,
    /// The number of its latest release, or 0.
    pub(crate) released: u64,
}
record!(TagRow {
    image: ImageId,
    set_at: Timestamp,
    earlier: Vec<ImageId>,
    moves: u64,
    requests: Vec<String>,
    reaches: Vec<Reach>,
    released: u64,
});
row!(TagRow, Tags, by TagName);

impl TagRow {
    /// Oldest first.
    pub(crate) fn standing(&self) -> Vec<Reach> {
        let everywhere =
            Reach { sites: Patterns::default(), image: self.image, set_at: self.set_at, signed: None };
        if self.reaches.is_empty() { vec![everywhere] } else { self.reaches.clone() }
    }

    pub(crate) fn has_moved_for_all(&self) -> bool {
        self.reaches.is_empty() || self.reaches.iter().any(|reach| !reach.sites.is_limit())
    }

    pub(crate) fn at(&self, site: &SiteName) -> Option<Reach> {
        let fitting = self.reaches.iter().rfind(|reach| reach.sites.allow(site.as_str()));
        if self.reaches.is_empty() { self.standing().pop() } else { fitting.cloned() }
    }

    /// What it names at each of these sites, in one pass over the reaches.
    pub(crate) fn images_at<'a>(
        &self,
        sites: impl Iterator<Item = &'a SiteName>,
    ) -> BTreeMap<&'a SiteName, ImageId> {
        let (mut left, mut images) =
            (BTreeMap::from_iter(sites.map(|site| (site.as_str(), site))), BTreeMap::new());
        for Reach { sites, image, .. } in self.standing().iter().rev() {
            if sites.is_limit() && sites.texts().iter().all(|text| !text.contains('*')) {
                images.extend(
                    sites.texts().iter().filter_map(|name| Some((left.remove(name.as_str())?, *image))),
                );
            } else {
                images
                    .extend(left.extract_if(.., |name, _| sites.allow(name)).map(|(_, site)| (site, *image)));
            }
        }
        images
    }
}

/// The latest move that reached these sites.
#[derive(Clone)]
pub(crate) struct Reach {
    pub(crate) sites: Patterns,
    pub(crate) image: ImageId,
    pub(crate) set_at: Timestamp,
    /// Which move of the history has its release.
    pub(crate) signed: Option<u64>,
}
record!(Reach { sites: Patterns, image: ImageId, set_at: Timestamp, signed: Option<u64> });

record!(TagMove {
    tag: TagName,
    from: Option<ImageId>,
    to: ImageId,
    by: String,
    at: Timestamp,
    rollback: bool,
    release: Option<Release>,
    sites: Patterns,
    origin: Option<Origin>,
});
row!(TagMove, TagMoves, by(TagName, u64));
record!(Origin { repository: String, commit: String, run: String });
record!(Release { statement: Statement, signatures: Vec<Signature> });
record!(Signature { text: String, by: String, key: String });

impl Stored for Patterns {
    type Form = Vec<String>;

    fn to_form(&self) -> Vec<String> {
        self.texts().into()
    }

    fn from_form(texts: Vec<String>) -> Option<Self> {
        texts.try_into().ok()
    }
}

/// Counts the times that any tag has been set.
#[derive(Default)]
pub(crate) struct TagsRevision(pub(crate) u64);
record!(TagsRevision(u64));
row!(TagsRevision, Meta, named "tags");

/// By tag and request.
#[derive(Default)]
pub(crate) struct PendingMoves(pub(crate) BTreeMap<(TagName, String), PendingMove>);
record!(PendingMoves(BTreeMap<(TagName, String), PendingMove>));
row!(PendingMoves, Meta, named "moves to come");

pub(crate) struct PendingMove {
    pub(crate) image: ImageId,
    /// Unless it is renewed.
    pub(crate) lapses: Timestamp,
    pub(crate) release: Option<Release>,
}
record!(PendingMove { image: ImageId, lapses: Timestamp, release: Option<Release> });
