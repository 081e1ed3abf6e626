//! Housekeeping at this site, whether a command here asks for it, a command elsewhere, or a daemon's own rules.

mod verify;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use blockferry_host::task::Blocking;
use blockferry_library::{Library, Purpose, Record, scan::Scanned};
use blockferry_model::{
    chore::{Chore, Fate, Item, Outcome},
    failure::{Kind, Result},
    ids::ImageId,
};
pub(crate) use verify::verify;

use crate::{
    agent::Agent,
    removal::{self, Remover, Spared},
};

/// A removal waits for up to `patience` for the transfers that use its images.
pub(crate) async fn perform(agent: &Agent, chore: Chore, patience: Duration) -> Result<Outcome> {
    match chore {
        Chore::Remove(images) => remove(agent, agent.remover(), images, patience).await,
        Chore::Prune { keep, dry_run } => {
            prune(agent, agent.remover().expendable(keep).await?, keep, dry_run, patience).await
        }
        Chore::Pin { image, pinned } => agent
            .library
            .blocking(move |library| pin(library, image, pinned))
            .await
            .map(|()| Outcome::default()),
        Chore::Verify(image) => {
            let read = async |image| {
                agent
                    .library
                    .blocking(move |library| library.checks.verify_files(image, &Scanned::default()))
                    .await
            };
            verify(agent, image, read).await
        }
    }
}

/// Where releases are checked, the tracker decides neither what the site boots nor that it boots nothing.
pub(crate) async fn perform_from_afar(agent: &Agent, chore: Chore, patience: Duration) -> Result<Outcome> {
    let Chore::Remove(images) = chore else { return perform(agent, chore, patience).await };
    let look = |library: &Library| Ok((library.releases.policy()?.is_some(), library.tags.images()?));
    let (keeps_links, linked) = agent.library.blocking(look).await?;
    if let Some((tag, image)) = linked.into_iter().find(|(_, image)| keeps_links && images.contains(image)) {
        return Err(Kind::Denied.because(format!(
            "{} takes only signed releases, and its {tag} leads to {image}; sign a move to another image first, or remove it there",
            agent.library.name().site
        )));
    }
    remove(agent, Remover { keeps_links, ..agent.remover() }, images, patience).await
}

async fn remove(
    agent: &Agent,
    remover: Remover<'_>,
    images: BTreeSet<ImageId>,
    patience: Duration,
) -> Result<Outcome> {
    for &image in &images {
        if !agent.library.blocking(move |library| library.records.has_trace_of(image)).await? {
            // A removal that a crash cut short may have left only the tracker to be told.
            agent.library.blocking(|library| library.sweeper.sweep()).await?;
            agent.settle().await?;
            return Err(agent.library.directory.not_held(image));
        }
    }
    let records = agent.library.blocking(|library| library.records.inventory()).await?.records;
    let tagged = agent.library.blocking(|library| library.tags.images()).await?;
    let (spared, site) = (remover.remove(images.clone(), None, patience).await?, &agent.library.name().site);
    let unlinked = tagged.iter().filter(|(_, image)| images.contains(image) && !spared.contains_key(image));
    let warnings = unlinked
        .map(|(tag, image)| format!("{site} loses its path for {tag}, which names {}", image.short()))
        .collect();
    let reasons = Vec::from_iter(spared.iter().map(|(image, why)| format!("{image} stays: {why}")));
    let failure = (!reasons.is_empty()).then(|| Kind::Conflict.because(reasons.join("; ")));
    Ok(Outcome { items: items(&records, &images, &spared), warnings, failure })
}

/// The images are some of those that are expendable with this `keep`.
pub(crate) async fn prune(
    agent: &Agent,
    images: BTreeSet<ImageId>,
    keep: usize,
    dry_run: bool,
    patience: Duration,
) -> Result<Outcome> {
    let records = agent.library.blocking(|library| library.records.inventory()).await?.records;
    let spared = if dry_run {
        let mut spared = agent.remover().awaited(&images).await?;
        spared.extend(agent.remover().exported(&images).await?);
        let doomed = images.iter().copied().filter(|image| !spared.contains_key(image)).collect();
        let look = move |library: &Library| {
            removal::spared(&library.files, &library.needs, &library.records.inventory()?, &doomed)
        };
        spared.extend(agent.library.blocking(look).await?);
        spared
    } else {
        agent.remover().remove(images.clone(), Some(keep), patience).await?
    };
    Ok(Outcome { items: items(&records, &images, &spared), ..Outcome::default() })
}

/// Those that were removed come first.
fn items(records: &BTreeMap<ImageId, Arc<Record>>, images: &BTreeSet<ImageId>, spared: &Spared) -> Vec<Item> {
    let removed = images.iter().filter(|image| !spared.contains_key(image)).map(|&image| (image, Fate::Done));
    let name = |image| records.get(&image).and_then(|record| record.description.name()).cloned();
    let all = removed.chain(spared.iter().map(|(&image, why)| (image, Fate::Left(why.clone()))));
    all.map(|(image, fate)| Item { image, name: name(image), path: None, fate }).collect()
}

fn pin(library: &Library, image: ImageId, pinned: bool) -> Result<()> {
    // A removal that has already decided must not be followed by a pin that seems to have worked.
    let _removal = library.locks.shared(Purpose::Removal)?;
    library.records.update(image, |record| {
        record.pinned = pinned;
        Ok(())
    })
}
