//! Takes images out of a library without breaking a transfer, a staged image or a running machine.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::{
    failure::{Kind, Result},
    holding::Holding,
    ids::ImageId,
    plan::Plan,
};

use crate::{
    agent::Agent,
    client::Exclusions,
    library::{Library, Lock, OpenFiles, Purpose, Record, Stored},
    receive::rescue,
};

/// Why each image that was spared stays.
pub(crate) type Spared = BTreeMap<ImageId, String>;

/// Of these images, those that are pinned or open, or that an image which stays cannot do without.
pub(crate) fn spared(library: &Library, images: &BTreeSet<ImageId>) -> Result<Spared> {
    let (open, mut spared) = (OpenFiles::now(), Spared::new());
    for &image in images {
        let Some(record) = library.record(image)? else { continue };
        if record.pinned {
            spared.insert(image, format!("it is pinned; `agent unpin {}` releases it", image.short()));
        } else if let Some(user) = record.files.iter().find_map(|file| open.user_of(&library.locate(file))) {
            spared.insert(image, format!("{user} has its file open"));
        }
    }
    let records = library.inventory()?.records;
    let mut leaving: BTreeSet<_> =
        images.iter().copied().filter(|image| !spared.contains_key(image)).collect();
    let mut staying: Vec<_> = records.keys().copied().filter(|image| !leaving.contains(image)).collect();
    while let Some(image) = staying.pop() {
        let (record, short) = (&records[&image], image.short());
        let waits = library.waits_for_a_file(record, &records, images);
        for (&other, held) in leaving.clone().iter().filter_map(|other| records.get_key_value(other)) {
            let why = if library.is_backed_by(record, held) {
                format!("its file is a backing file of {short}; remove that too")
            } else if waits && record.needs(Stored::Image(other)) {
                format!(
                    "{short} is staged on it and on a file that is missing; put that back, \
                     or run `agent verify {short}` to give it up"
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
pub(crate) async fn remove(
    agent: &Agent,
    mut images: BTreeSet<ImageId>,
    patience: Duration,
) -> Result<Spared> {
    let leaving = images.clone();
    agent
        .with_library(move |library| leaving.into_iter().try_for_each(|image| library.detach_from(image)))
        .await?;
    match agent.sync().await {
        // Removing is how the tracker's own site makes room for the catalog.
        Err(failure) if failure.kind == Kind::NoSpace => {}
        synced => drop(synced?),
    }
    let removal = Arc::new(wait_until_unleased(agent, &images, patience).await?);
    let doomed = images.clone();
    let (spared, inventory) =
        agent.with_library(move |library| Ok((spared(library, &doomed)?, library.inventory()?))).await?;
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
            .chain(inventory.records.keys().copied().filter(unsound));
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

/// Returns the removal lock, taken at a moment when nothing leases any of the images.
async fn wait_until_unleased(agent: &Agent, images: &BTreeSet<ImageId>, patience: Duration) -> Result<Lock> {
    let (began, mut told) = (Instant::now(), false);
    loop {
        let mut leased = false;
        for &image in images {
            leased = leased || agent.tracker.is_leased(agent.library.name(), image).await?;
        }
        let images = images.clone();
        let lock_if_unleased = move |library: &Library| {
            let removal = library.lock(Purpose::Removal)?;
            let leases =
                images.iter().map(|&image| library.is_leased(image, &removal)).collect::<Result<Vec<_>>>()?;
            Ok((!leases.contains(&true)).then_some(removal))
        };
        if !leased && let Some(removal) = agent.with_library(lock_if_unleased).await? {
            return Ok(removal);
        }
        if began.elapsed() >= patience {
            return Err(
                Kind::Interrupted.because("a running transfer uses the image; try again when it has ended")
            );
        }
        if began.elapsed() > Duration::from_secs(1) && !std::mem::replace(&mut told, true) {
            tracing::warn!("waiting for a running transfer that uses the image");
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}
