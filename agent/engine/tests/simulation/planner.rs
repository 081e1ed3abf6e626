//! A tracker in memory, around the real planner. It may lie.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use async_trait::async_trait;
use blockferry_engine::{Planner, Supply};
use blockferry_host::queue::Turn;
use blockferry_library::Library;
use blockferry_model::{
    failure::{Kind, Result},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::{Mark, Span, SpanNode},
    plan::{self, Exclusions, Overlap, Plan},
};
use blockferry_planner::{
    matrix::ImageSet,
    plan::{Situation, overlap, plan},
};
use parking_lot::Mutex;
use uuid::Uuid;

use crate::{
    catalog::Catalog,
    source::{Log, Manner, Source, Vice},
};

/// More than there can be holders and sources to do without.
const MOST_PLANS: u32 = 40;

pub(crate) type Spoil = fn(&mut Plan);

pub(crate) struct Tracker {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) library: Library,
    pub(crate) image: ImageId,
    /// It plans this other image, and passes that off as the one that was asked for.
    pub(crate) impostor: Option<ImageId>,
    /// As the first release does, it gives seals that cannot be proved at once.
    pub(crate) gives_seals: bool,
    /// What each source holds, and how it behaves.
    pub(crate) sources: Vec<(ImageSet, Manner)>,
    /// It does this to each plan.
    pub(crate) spoil: Spoil,
    pub(crate) log: Arc<Mutex<Log>>,
    plans: AtomicU32,
}

impl Tracker {
    /// An honest one, with one honest source that holds everything.
    pub(crate) fn new(catalog: &Catalog, library: &Library, image: ImageId) -> Self {
        let everything = (0..catalog.releases.len() as u32).collect();
        Self {
            catalog: catalog.clone().into(),
            library: library.clone(),
            image,
            impostor: None,
            gives_seals: false,
            spoil: |_| (),
            sources: vec![(
                everything,
                Manner { vice: None, frame_blocks: 4, patches: false, parcels: false },
            )],
            log: Arc::default(),
            plans: AtomicU32::new(0),
        }
    }

    pub(crate) fn has_planned(&self) -> bool {
        self.plans.load(Relaxed) > 0
    }

    /// Whether some source has the image, and in the end sends it right.
    pub(crate) fn has_a_good_source(&self) -> bool {
        let is_good = |manner: &Manner| matches!(manner.vice, None | Some((Vice::Slow, _)));
        self.sources
            .iter()
            .any(|(held, manner)| held.contains(self.catalog.number(self.image).0) && is_good(manner))
    }
}

fn library_of(source: usize) -> LibraryId {
    LibraryId(Uuid::from_u128(source as u128))
}

#[async_trait]
impl Planner for Tracker {
    async fn overlap(&self, others: &[ImageId]) -> Result<Overlap> {
        let catalog = &*self.catalog;
        let here = catalog.shelf(&self.library.records.inventory()?.holdings, &[]);
        let others = Vec::from_iter(others.iter().map(|&other| Some(catalog.number(other))));
        Ok(overlap(&catalog.clusters(catalog.number(self.image)), &here, &others))
    }

    async fn plan(&self, exclusions: &Exclusions, _: &mut Turn<'_>) -> Result<Plan> {
        let attempt = self.plans.fetch_add(1, Relaxed);
        assert!(attempt < MOST_PLANS, "the transfer is planned again and again");
        let (catalog, release) = (&*self.catalog, self.catalog.release(self.impostor.unwrap_or(self.image)));
        let (number, site) = (catalog.number(release.id), self.library.name().site.clone());
        let live = Vec::from_iter(
            (0..self.sources.len()).filter(|&source| !exclusions.lost.contains(&library_of(source))),
        );
        let held = Vec::from_iter(live.iter().map(|&source| self.sources[source].0.clone()));
        let situation = Situation {
            image: (number, release.id),
            layout: &catalog.layout(number),
            clusters: &catalog.clusters(number),
            here: &catalog.shelf(&self.library.records.inventory()?.holdings, &exclusions.unusable),
            sources: &held,
        };
        let steps = plan(&situation, &mut { catalog })?;
        if steps.unsupplied > 0 {
            return Err(Kind::Unreachable.because("no live site holds what is missing"));
        }
        let sources = steps.parts.into_iter().map(|part| plan::Source {
            library: library_of(live[part.source]),
            site: site.clone(),
            address: None,
            holds_image: held[part.source].contains(number.0),
            sends: part.sends,
            references: part.references,
            dropped: part.dropped,
        });
        let mark =
            |node: &SpanNode| if self.gives_seals { Mark::Seal(node.seal) } else { Mark::Name(node.name()) };
        let mut plan = Plan {
            image: self.image,
            size: release.bytes.len() as u64,
            checksum: release.checksum,
            description: Description::default(),
            attempt,
            spans: release
                .spans
                .iter()
                .map(|(extent, node)| Span { extent: *extent, mark: mark(node) })
                .collect(),
            reused: steps.reused,
            arriving: steps.arriving,
            sources: sources.collect(),
            site,
        };
        plan.check().unwrap();
        (self.spoil)(&mut plan);
        Ok(plan)
    }

    async fn supply(&self, _: &Plan, source: &plan::Source) -> Result<Box<dyn Supply>> {
        let manner = self.sources[source.library.0.as_u128() as usize].1;
        Ok(Box::new(Source { catalog: self.catalog.clone(), manner, log: self.log.clone(), frames: 0 }))
    }
}
