//! Depots as the engine's planner and supplies. The site plans for itself, from its own manifests.

mod finder;
mod stock;
mod supply;

use std::sync::Arc;

use async_trait::async_trait;
use blockferry_engine::{Planner, Supply};
use blockferry_host::{
    queue::Turn,
    task::{Blocking, blocking},
};
use blockferry_library::Library;
use blockferry_model::{
    block::{Checksum, bytes_in},
    delivery::{Effort, Level, Order},
    failure::{Failure, Kind, Result, required},
    ids::{ImageId, LibraryId},
    manifest::{Mark, Outline, Span},
    plan::{Exclusions, Overlap, Plan, Source},
    runs::{MAX_LISTED_RUNS, Place, Runs},
};
use blockferry_planner::plan::Steps;
use finder::{Finder, Holders};
use parking_lot::Mutex;
use stock::Stock;
use supply::DepotSupply;
use uuid::Uuid;

use crate::{
    depot::{Depot, Part},
    format::{Entry, Head, Patch, disjoint},
};

/// For one transfer. It uses the first depot that has not failed it.
pub struct DepotPlanner {
    depots: Vec<Depot>,
    library: Library,
    order: Order,
    warnings: Warnings,
    /// Why the last supply that failed did so.
    loss: Arc<Mutex<Option<Failure>>>,
    /// That of the last plan.
    supply: Mutex<Option<DepotSupply>>,
}

/// What went wrong and was got round.
#[derive(Clone, Default)]
struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    fn add(&self, failure: &Failure, instead: &str) {
        let (mut warnings, warning) = (self.0.lock(), format!("{failure}; {instead}"));
        if !warnings.contains(&warning) {
            warnings.push(warning);
        }
    }
}

/// Where each block is to come from.
struct Route {
    outline: Outline,
    steps: Steps,
    /// One block of each of a patch's bases, which has the engine open them.
    bases: Runs,
    patch: Option<(Patch, Head)>,
}

impl DepotPlanner {
    pub fn new(depots: Vec<Depot>, library: Library, order: Order) -> Self {
        let (warnings, loss, supply) = Default::default();
        Self { depots, library, order, warnings, loss, supply }
    }

    pub fn warnings(&self) -> Vec<String> {
        self.warnings.0.lock().clone()
    }

    /// Whether this source is one of its depots.
    pub fn supplies(&self, source: &Source) -> bool {
        (0..self.depots.len()).any(|index| source.library == id_of(index))
    }

    /// It fails as the first depot did that has the image, or else as the first.
    pub async fn make_plan(&self, exclusions: &Exclusions) -> Result<Plan> {
        let (mut failures, is_lost) =
            (Vec::<Failure>::new(), |index| exclusions.lost.contains(&id_of(index)));
        for index in (0..self.depots.len()).filter(|&index| !is_lost(index)) {
            match self.plan_from(index, exclusions).await {
                Ok(plan) => {
                    failures.iter().for_each(|failure| self.warnings.add(failure, "another depot was used"));
                    return Ok(plan);
                }
                Err(failure) => failures.push(failure),
            }
        }
        failures.sort_by_key(|failure| failure.kind == Kind::NotFound);
        let first = failures.into_iter().next();
        Err(match (self.loss.lock().clone(), first) {
            (Some(loss), _) => Kind::Unreachable.because(loss),
            (None, Some(failure)) if !(0..self.depots.len()).any(is_lost) => failure,
            // The engine has found the fault, and tells of it.
            (None, _) => Kind::Unreachable.because(format!("no depot is left that has {}", self.order.image)),
        })
    }

    async fn plan_from(&self, index: usize, exclusions: &Exclusions) -> Result<Plan> {
        let (depot, image, unusable) = (&self.depots[index], self.order.image, exclusions.unusable.clone());
        let entry = depot
            .entry(image)
            .await?
            .ok_or_else(|| Kind::NotFound.because(format!("{depot} does not have {image}")))?;
        let holders = self.library.blocking(move |library| Holders::of(library, &unusable)).await?;
        let stock = Arc::new(Stock::new(depot.clone(), entry.clone()));
        let route = match self.by_patch(depot, &entry, &holders).await {
            Err(failure) if entry.is_for_all() => {
                self.warnings.add(&failure, "the packs were used");
                None
            }
            route => route?,
        };
        let Route { outline, steps, bases, patch } = match route {
            Some(route) => route,
            None => self.by_packs(&stock, holders).await?,
        };
        let has_spare = index + 1 < self.depots.len();
        let (warnings, loss) = (self.warnings.clone(), self.loss.clone());
        *self.supply.lock() = Some(DepotSupply { stock, patch, has_spare, warnings, loss });
        let source = Source {
            library: id_of(index),
            site: "depot".parse()?,
            address: None,
            holds_image: true,
            sends: steps.parts.into_iter().next().unwrap_or_default().sends,
            references: bases,
            dropped: Runs::default(),
        };
        let plan = Plan {
            image,
            size: entry.size,
            checksum: Checksum(entry.checksum),
            description: entry.description,
            site: self.library.name().site.clone(),
            attempt: 0,
            spans: outline
                .named_spans()
                .map(|(extent, name)| Span { extent, mark: Mark::Name(name) })
                .collect(),
            reused: steps.reused,
            arriving: steps.arriving,
            sources: vec![source],
        };
        plan.within(MAX_LISTED_RUNS)
    }

    /// None if no patch fits, or the packs would cost less.
    async fn by_patch(&self, depot: &Depot, entry: &Entry, holders: &Holders) -> Result<Option<Route>> {
        let fitting =
            entry.patches.iter().filter(|patch| patch.bases.iter().all(|base| holders.sound.contains(base)));
        let takes_patches = self.order.effort != Effort::Fast && self.order.compression != Some(Level(0));
        let Some(patch) = fitting.min_by_key(|patch| patch.bytes()).filter(|_| takes_patches).cloned() else {
            return Ok(None);
        };
        let bases = patch.bases.clone();
        let outline_all = move |library: &Library| {
            bases.iter().map(|&base| library.manifests.open(base)?.outline()).collect()
        };
        let outlines: Vec<Outline> = self.library.blocking(outline_all).await?;
        let mut bases = Runs::default();
        for base in &outlines {
            bases.append(
                Place { file: base.image(), position: required(base.spans().first())?.extent.start },
                1,
            );
        }
        let (its_entry, its_patch) = (entry.clone(), patch.clone());
        let head = depot
            .load(Part::Patch, patch.head, move |bytes| Head::read(bytes, &its_entry, &its_patch, &outlines))
            .await?;

        let others =
            Vec::from_iter(holders.sound.iter().copied().filter(|holder| !patch.bases.contains(holder)));
        let route = move |library: &Library| {
            let mut finder = Finder::new(library.clone(), others, head.outline.clone(), head.layout.clone());
            finder.find_spans();
            let mut steps = finder.into_steps()?;
            steps.reused = disjoint(steps.reused.iter().chain(head.reused.iter()).copied())?;
            Ok((steps, head))
        };
        let (steps, head) = self.library.blocking(route).await?;
        Ok((!packs_are_cheaper(entry, &head, &steps)).then(|| Route {
            outline: head.outline.clone(),
            steps,
            bases,
            patch: Some((patch, head)),
        }))
    }

    async fn by_packs(&self, stock: &Stock, holders: Holders) -> Result<Route> {
        let index = stock.index().await?;
        let holders = [holders.sound, holders.suspect].concat();
        let (outline, layout) = (index.outline.clone(), index.layout.clone());
        let find = move |library: &Library| {
            let mut finder = Finder::new(library.clone(), holders, outline, layout);
            finder.find_spans();
            Ok(finder)
        };
        let mut finder = self.library.blocking(find).await?;
        for ids in finder.batches_to_look_for() {
            let hints = stock.hints(&ids).await?;
            finder = blocking(move || finder.find_blocks(hints)).await;
        }
        let steps = blocking(move || finder.into_steps()).await?;
        Ok(Route { outline: index.outline.clone(), steps, bases: Runs::default(), patch: None })
    }
}

/// They are if other images here have nearly all that the patch brings. Frames bring unwanted blocks along, so it takes a
/// wide margin.
fn packs_are_cheaper(entry: &Entry, head: &Head, steps: &Steps) -> bool {
    let (Some(packed), Some(part)) = (&entry.packed, steps.parts.first()) else { return false };
    let is_needed = |places: &[_]| places.iter().any(|&place| part.sends.within(place).next().is_some());
    let parcels = head.parcels.iter().filter(|parcel| is_needed(&parcel.brings));
    let by_patch: u64 = parcels.map(|parcel| parcel.bytes.end - parcel.bytes.start).sum();
    packed.index.size + 2 * bytes_in(part.sends.blocks()) < by_patch
}

/// No library has such an id, since theirs are random.
fn id_of(depot: usize) -> LibraryId {
    LibraryId(Uuid::from_u128(depot as u128))
}

#[async_trait]
impl Planner for DepotPlanner {
    /// Only a catalog knows that, so no transfer waits for another.
    async fn overlap(&self, others: &[ImageId]) -> Result<Overlap> {
        Ok(Overlap { missing: 0, shared: vec![0; others.len()] })
    }

    async fn plan(&self, exclusions: &Exclusions, _: &mut Turn<'_>) -> Result<Plan> {
        self.make_plan(exclusions).await
    }

    async fn supply(&self, _: &Plan, _: &Source) -> Result<Box<dyn Supply>> {
        Ok(Box::new(required(self.supply.lock().take())?))
    }
}
