//! Takes images out of a library without breaking a transfer, a staged image or a running machine.

mod prune;
mod spared;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_engine::{plan_from_manifests, rescue};
use blockferry_host::task::Blocking;
use blockferry_library::{Library, Lock, Purpose, Record, Stored};
use blockferry_model::{
    failure::{Kind, Result},
    holding::Holding,
    ids::ImageId,
    plan::{Exclusions, Plan},
};
use blockferry_peer::{Registrar, client::Use};
use futures::{StreamExt, TryStreamExt, future::OptionFuture, stream};
pub(crate) use spared::{Spared, spared};

const QUESTIONS_AT_ONCE: usize = 32;

pub(crate) struct Remover<'a> {
    pub(crate) library: &'a Library,
    /// None at a site that has no tracker.
    pub(crate) registrar: Option<&'a Registrar>,
    /// It spares the images that the site's tag paths lead to.
    pub(crate) keeps_links: bool,
}

/// Has the tag paths, and any tracker, catch up with a change to the library. It is false unless a tracker has heard.
pub(crate) async fn settle(library: &Library, registrar: Option<&Registrar>) -> Result<bool> {
    match registrar {
        Some(registrar) => registrar.tell_tracker().await,
        None => library
            .blocking(|library| {
                library.tags.link_all(&BTreeMap::new(), &library.locks.exclusive(Purpose::Sync)?)
            })
            .await
            .map(|_| false),
    }
}

impl Remover<'_> {
    /// Removes images, except those that it spares. It waits up to `patience` for transfers that use them.
    /// With `keep`, they are those that pruning chose, and its choice is made again once nothing can change it.
    pub(crate) async fn remove(
        &self,
        mut images: BTreeSet<ImageId>,
        keep: Option<usize>,
        patience: Duration,
    ) -> Result<Spared> {
        let leaving = images.clone();
        let detach = move |library: &Library| {
            let failed = |&image: &ImageId| Some((image, library.checks.detach_from(image, &leaving).err()?));
            let why =
                |(image, failure)| (image, format!("what is staged on it cannot be copied out: {failure}"));
            Ok(leaving.iter().filter_map(failed).map(why).collect::<Spared>())
        };
        let mut kept = self.library.blocking(detach).await?;
        images.retain(|image| !kept.contains_key(image));
        match OptionFuture::from(self.registrar.map(Registrar::sync)).await {
            // Removing is how the tracker's own site makes room for the catalog.
            Some(Err(failure)) if failure.kind == Kind::NoSpace => {}
            synced => drop(synced.transpose()?),
        }
        let mut waiting = Waiting { began: Instant::now(), patience, told: false };
        let removal = loop {
            let uses = self.uses(&images).await?;
            kept.extend(needed(&uses, keep.is_some()));
            kept.extend(self.exported(&images).await?);
            images.retain(|image| !kept.contains_key(image));
            let is_unused =
                uses.iter().all(|(image, used)| matches!(used, Use::None) || !images.contains(image));
            if is_unused && let Some(removal) = self.lock_if_unleased(&images).await? {
                break Arc::new(removal);
            }
            waiting.once_more().await?;
        };
        if let Some(keep) = keep {
            // Pending moves are asked about before the tags are read. A move that is made in between then shows in one.
            kept.extend(self.awaited(&images).await?);
            let still = self.expendable(keep).await?;
            kept.extend(
                images.difference(&still).map(|&image| (image, "it has come to be needed meanwhile".into())),
            );
            images.retain(|image| !kept.contains_key(image));
        }
        if self.keeps_links {
            let linked = self.library.blocking(|library| library.tags.images()).await?.into_iter();
            let linked = linked.filter(|(_, image)| images.contains(image));
            kept.extend(
                linked.map(|(tag, image)| (image, format!("{tag} has come to lead to it meanwhile"))),
            );
            images.retain(|image| !kept.contains_key(image));
        }
        let doomed = images.clone();
        // One look decides both who is spared and who is rescued, so a passing fault cannot fall between the two.
        let look = move |library: &Library| {
            let inventory = library.records.inventory()?;
            Ok((spared(&library.files, &library.needs, &inventory, &doomed)?, inventory))
        };
        let (mut spared, inventory) = self.library.blocking(look).await?;
        spared.extend(kept);
        images.retain(|image| !spared.contains_key(image));

        let depends = |image: &ImageId| {
            images.iter().any(|&leaving| inventory.records[image].needs(Stored::Image(leaving)))
        };
        let unsound = |image: &ImageId| inventory.holdings[image] == Holding::Suspect;
        let staying = inventory.records.keys().copied().filter(|image| !images.contains(image));
        let mut dependents: Vec<_> = staying.filter(|image| depends(image) && !unsound(image)).collect();
        while let Some(&dependent) = dependents.last() {
            let unusable = images
                .iter()
                .chain(&dependents)
                .copied()
                .chain(inventory.holdings.keys().copied().filter(unsound));
            let plan = self.plan_without(dependent, unusable.collect(), &inventory.records).await?;
            let (leaving, removal) = (images.clone(), removal.clone());
            self.library.blocking(move |library| rescue(library, &plan, &leaving, &removal)).await?;
            dependents.pop();
        }

        let stagings = images.iter().filter_map(|image| inventory.records.get(image)?.staging.as_ref());
        let needed: BTreeSet<Stored> = stagings.flat_map(|staging| staging.needs.iter().copied()).collect();
        self.library
            .blocking(move |library| {
                for &image in &images {
                    library.records.forget(image, &removal)?;
                    library.partials.discard(image)?;
                }
                library.sweeper.sweep_under(None, &removal)?;
                needed.into_iter().try_for_each(|file| match file {
                    Stored::ClusterImage(id) => library.sweeper.trim(id, &removal),
                    Stored::Image(_) => Ok(()),
                })
            })
            .await?;
        settle(self.library, self.registrar).await?;
        Ok(spared)
    }

    /// A local plan that reads only images that have records. The tracker may not yet know of the removal that
    /// held the lock before ours.
    async fn plan_without(
        &self,
        image: ImageId,
        unusable: Vec<ImageId>,
        records: &BTreeMap<ImageId, Arc<Record>>,
    ) -> Result<Plan> {
        let Some(registrar) = self.registrar else {
            return self
                .library
                .blocking(move |library| plan_from_manifests(library, image, &unusable))
                .await;
        };
        let mut exclusions = Exclusions { unusable, lost: Vec::new() };
        loop {
            let plan = registrar.local_plan(image, &exclusions).await?;
            let gone =
                Vec::from_iter(plan.reused.files().into_iter().filter(|file| !records.contains_key(file)));
            if gone.is_empty() {
                return Ok(plan);
            }
            exclusions.unusable.extend(gone);
        }
    }

    /// Of these images, those that a running push or roll-out may move a tag to.
    pub(crate) async fn awaited(&self, images: &BTreeSet<ImageId>) -> Result<Spared> {
        Ok(needed(&self.uses(images).await?, true))
    }

    pub(crate) async fn exported(&self, images: &BTreeSet<ImageId>) -> Result<Spared> {
        let images = images.clone();
        self.library.locks.blocking(move |locks| spared::exported(locks, &images)).await
    }

    async fn uses(&self, images: &BTreeSet<ImageId>) -> Result<Vec<(ImageId, Use)>> {
        let Some(registrar) = self.registrar else { return Ok(Vec::new()) };
        let ask = async |image| Ok((image, registrar.tracker().use_of(self.library.name(), image).await?));
        stream::iter(images.iter().copied()).map(ask).buffered(QUESTIONS_AT_ONCE).try_collect().await
    }

    /// The removal lock, if it could be taken at a moment when nothing leases any of the images.
    async fn lock_if_unleased(&self, images: &BTreeSet<ImageId>) -> Result<Option<Lock>> {
        let images = images.clone();
        let lock = move |library: &Library| {
            let removal = library.locks.exclusive(Purpose::Removal)?;
            let leases = images
                .iter()
                .map(|&image| library.locks.is_leased(image, &removal))
                .collect::<Result<Vec<_>>>()?;
            Ok((!leases.contains(&true)).then_some(removal))
        };
        self.library.blocking(lock).await
    }
}

/// A push may be waited for. A roll-out may not, since it can end by going back to the image.
fn needed(uses: &[(ImageId, Use)], by_pushes_too: bool) -> Spared {
    let reason = |(image, used): &(ImageId, Use)| match used {
        Use::Rollout(tag) => {
            Some((*image, format!("the roll-out of {tag} may need it; let that end, or abort it")))
        }
        Use::Tag(tag) if by_pushes_too => Some((*image, format!("a push is about to move {tag} to it"))),
        Use::Tag(_) | Use::Transfer | Use::None => None,
    };
    uses.iter().filter_map(reason).collect()
}

struct Waiting {
    began: Instant,
    patience: Duration,
    told: bool,
}

impl Waiting {
    async fn once_more(&mut self) -> Result<()> {
        if self.began.elapsed() >= self.patience {
            return Err(
                Kind::Interrupted.because("a running transfer uses the image; try again when it has ended")
            );
        }
        if self.began.elapsed() > Duration::from_secs(1) && !std::mem::replace(&mut self.told, true) {
            tracing::warn!("waiting for a running transfer that uses the image");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
        Ok(())
    }
}
