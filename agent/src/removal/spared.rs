//! Decides which images a removal must leave, and why.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_disk::file::OpenFiles;
use blockferry_library::{Files, Inventory, Locks, Needs, Stored};
use blockferry_model::{failure::Result, holding::Holding, ids::ImageId};

/// Why each image that was spared stays.
pub(crate) type Spared = BTreeMap<ImageId, String>;

/// Of these images, those that an export reads. Its lease is not worth waiting for.
pub(crate) fn exported(locks: &Locks, images: &BTreeSet<ImageId>) -> Result<Spared> {
    let mut spared = Spared::new();
    for &image in images {
        spared.extend(
            locks.is_exported(image)?.then(|| (image, "an NBD export reads it; stop that first".into())),
        );
    }
    Ok(spared)
}

/// Of these images, those that are pinned or open, or that an image which stays cannot do without.
pub(crate) fn spared(
    files: &Files,
    needs: &Needs,
    inventory: &Inventory,
    images: &BTreeSet<ImageId>,
) -> Result<Spared> {
    let (open, mut spared) = (OpenFiles::now(), Spared::new());
    let (records, unknown_needs) = (&inventory.records, needs.of_unreadable(inventory)?);
    let in_use = |file| match open.user_of(&files.locate(file)) {
        Ok(user) => user.map(|user| format!("{user} has its file open")),
        // Doubt matters only for the library's own files, since a user's file is forgotten and not deleted.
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
            inventory.holdings[&image] == Holding::Suspect && needs.may_recover(record, inventory, images);
        for (&other, held) in leaving.clone().iter().filter_map(|other| records.get_key_value(other)) {
            let why = if needs.is_backed_by(record, held) {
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
