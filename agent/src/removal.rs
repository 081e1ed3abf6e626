//! Takes images out of a library without breaking a transfer, a staged image or a running machine.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_model::{
    failure::{Kind, Result},
    holding::Holding,
    ids::ImageId,
    plan::{Exclusions, Plan},
};
use futures::{StreamExt, TryStreamExt, stream};

use crate::{
    agent::Agent,
    client::Use,
    file::OpenFiles,
    library::{Inventory, Library, Lock, Purpose, Record, Stored},
    prune,
    receive::rescue,
};

const QUESTIONS_AT_ONCE: usize = 32;

/// Why each image that was spared stays.
pub(crate) type Spared = BTreeMap<ImageId, String>;

/// Of these images, those that are pinned or open, or that an image which stays cannot do without.
pub(crate) fn spared(library: &Library, inventory: &Inventory, images: &BTreeSet<ImageId>) -> Result<Spared> {
    let (open, mut spared) = (OpenFiles::now(), Spared::new());
    let (records, unknown_needs) = (&inventory.records, library.needs_of_unreadable(inventory)?);
    let in_use = |file| match open.user_of(&library.locate(file)) {
        Ok(user) => user.map(|user| format!("{user} has its file open")),
        // Any other file is only forgotten.
        Err(failure) => file.is_owned().then(|| format!("its file may be in use: {failure}")),
    };
    for &image in images {
        if let Some(failure) = inventory.unreadable.get(&image) {
            spared.insert(image, failure.to_string());
        }
        let Some(record) = records.get(&image) else { continue };
        if record.pinned {
            spared.insert(image, format!("it is pinned; `agent unpin {}` releases it", image.short()));
        } else if let Some(why) = record.files.iter().find_map(in_use) {
            spared.insert(image, why);
        } else if unknown_needs.contains(&Stored::Image(image)) {
            spared.insert(image, "an image whose record cannot be read may need it".into());
        }
    }
    let mut leaving: BTreeSet<_> =
        images.iter().copied().filter(|image| !spared.contains_key(image)).collect();
    let mut staying: Vec<_> = records.keys().copied().filter(|image| !leaving.contains(image)).collect();
    while let Some(image) = staying.pop() {
        let (record, short) = (&records[&image], image.short());
        let waits =
            inventory.holdings[&image] == Holding::Suspect && library.may_recover(record, inventory, images);
        for (&other, held) in leaving.clone().iter().filter_map(|other| records.get_key_value(other)) {
            let why = if library.is_backed_by(record, held) {
                format!("its file is a backing file of {short}; remove that too")
            } else if waits && record.needs(Stored::Image(other)) {
                format!(
                    "{short} is staged on it and on a file that is missing or cannot be read; \
                     put that back, or remove {short} too"
                )
            } else {
                continue;
            };
            spared.insert(other, why);
            leaving.remove(&other);
            staying.push(other);
        }
    }
    Ok(spared)
}

/// Removes images, except those that it spares. It waits up to `patience` for transfers that use them.
/// With `keep`, they are those that pruning chose, and its choice is made again once nothing can change it.
pub(crate) async fn remove(
    agent: &Agent,
    mut images: BTreeSet<ImageId>,
    keep: Option<usize>,
    patience: Duration,
) -> Result<Spared> {
    let leaving = images.clone();
    let detach = move |library: &Library| {
        let failed = |&image: &ImageId| Some((image, library.detach_from(image, &leaving).err()?));
        let why = |(image, failure)| (image, format!("what is staged on it cannot be copied out: {failure}"));
        Ok(leaving.iter().filter_map(failed).map(why).collect::<Spared>())
    };
    let mut kept = agent.with_library(detach).await?;
    images.retain(|image| !kept.contains_key(image));
    match agent.sync().await {
        // Removing is how the tracker's own site makes room for the catalog.
        Err(failure) if failure.kind == Kind::NoSpace => {}
        synced => drop(synced?),
    }
    let mut waiting = Waiting { began: Instant::now(), patience, told: false };
    let removal = loop {
        if keep.is_some() {
            kept.extend(awaited(agent, &images).await?);
            images.retain(|image| !kept.contains_key(image));
        }
        if let Some(removal) = lock_if_unleased(agent, &images).await? {
            break Arc::new(removal);
        }
        waiting.once_more().await?;
    };
    if let Some(keep) = keep {
        // In this order, since a move stops being awaited only as it is made.
        kept.extend(awaited(agent, &images).await?);
        let still = prune::choose(agent, keep).await?;
        kept.extend(
            images.difference(&still).map(|&image| (image, "it has come to be needed meanwhile".into())),
        );
        images.retain(|image| !kept.contains_key(image));
    }
    let doomed = images.clone();
    // One look decides both who is spared and who is rescued, so a passing fault cannot fall between the two.
    let look = move |library: &Library| {
        let inventory = library.inventory()?;
        Ok((spared(library, &inventory, &doomed)?, inventory))
    };
    let (mut spared, inventory) = agent.with_library(look).await?;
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
        let plan = plan_without(agent, dependent, unusable.collect(), &inventory.records).await?;
        let (leaving, removal) = (images.clone(), removal.clone());
        agent.with_library(move |library| rescue(library, &plan, &leaving, &removal)).await?;
        dependents.pop();
    }

    let stagings = images.iter().filter_map(|image| inventory.records.get(image)?.staging.as_ref());
    let needed: BTreeSet<Stored> = stagings.flat_map(|staging| staging.needs.iter().copied()).collect();
    agent
        .with_library(move |library| {
            for &image in &images {
                library.forget(image, &removal)?;
                library.discard_partial(image)?;
            }
            library.sweep_under(None, &removal)?;
            needed.into_iter().try_for_each(|file| match file {
                Stored::ClusterImage(id) => library.trim(id, &removal),
                Stored::Image(_) => Ok(()),
            })
        })
        .await?;
    agent.tell_tracker().await?;
    Ok(spared)
}

/// A local plan that reads only images that have records. The tracker may not yet know of the removal that
/// held the lock before ours.
async fn plan_without(
    agent: &Agent,
    image: ImageId,
    unusable: Vec<ImageId>,
    records: &BTreeMap<ImageId, Record>,
) -> Result<Plan> {
    let mut exclusions = Exclusions { unusable, lost: Vec::new() };
    loop {
        let plan = agent.tracker.preview(image, &agent.route_here(), true, &exclusions).await?;
        let gone = Vec::from_iter(plan.reused.files().into_iter().filter(|file| !records.contains_key(file)));
        if gone.is_empty() {
            return Ok(plan);
        }
        exclusions.unusable.extend(gone);
    }
}

/// Of these images, those that a running push is going to move a tag to.
pub(crate) async fn awaited(agent: &Agent, images: &BTreeSet<ImageId>) -> Result<Spared> {
    let uses = uses(agent, images).await?.into_iter();
    let reason = |(image, used)| match used {
        Use::Tag(tag) => Some((image, format!("a push is about to move {tag} to it"))),
        Use::Transfer | Use::None => None,
    };
    Ok(uses.filter_map(reason).collect())
}

async fn uses(agent: &Agent, images: &BTreeSet<ImageId>) -> Result<Vec<(ImageId, Use)>> {
    let ask = async |image| Ok((image, agent.tracker.use_of(agent.library.name(), image).await?));
    stream::iter(images.iter().copied()).map(ask).buffered(QUESTIONS_AT_ONCE).try_collect().await
}

/// The removal lock, if it could be taken at a moment when nothing leases any of the images.
async fn lock_if_unleased(agent: &Agent, images: &BTreeSet<ImageId>) -> Result<Option<Lock>> {
    if !uses(agent, images).await?.iter().all(|(_, used)| matches!(used, Use::None)) {
        return Ok(None);
    }
    let images = images.clone();
    let lock = move |library: &Library| {
        let removal = library.lock(Purpose::Removal)?;
        let leases =
            images.iter().map(|&image| library.is_leased(image, &removal)).collect::<Result<Vec<_>>>()?;
        Ok((!leases.contains(&true)).then_some(removal))
    };
    agent.with_library(lock).await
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
