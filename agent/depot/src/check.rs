//! Reads all of a depot, and says what is wrong with it.

use std::collections::BTreeMap;

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
};
use futures::{StreamExt, TryStreamExt, stream};
use sha2::{Digest, Sha256};

use crate::{
    depot::{Depot, Part},
    format::{Entry, Index, Name, Object, sound},
    store::AT_ONCE,
    survey::Survey,
};

pub struct Report {
    pub images: usize,
    pub objects: usize,
    pub bytes: u64,
    pub faults: Vec<Fault>,
}

pub struct Fault {
    /// It is `Verification` for damage, `Unreachable` for what is missing, and anything else for what could not be checked.
    pub failure: Failure,
    /// Those that need what is at fault.
    pub images: Vec<ImageId>,
    /// If it has been read, and is not what its name says.
    spoiled: Option<Name>,
}

impl Depot {
    /// A `quick` one looks only at each object's size and last byte. `progress` is told the bytes done, and of how many.
    pub async fn check(&self, quick: bool, progress: impl Fn(u64, u64)) -> Result<Report> {
        let survey = self.survey().await?;
        let (users, mut faults) = (users(&survey), self.faults_of_documents(&survey));
        let (objects, bytes, mut done) = (users.len(), users.keys().map(|object| object.size).sum(), 0);
        let looks = users.into_iter().map(async |(object, (part, images))| {
            let fault = self.check_object(object, quick).await.err().map(|failure| {
                let spoiled = (failure.kind == Kind::Verification).then_some(object.name);
                Fault { failure: self.about_object(part, object, failure), images, spoiled }
            });
            (object.size, fault)
        });
        let mut looks = stream::iter(Vec::from_iter(looks)).buffer_unordered(AT_ONCE);
        while let Some((size, fault)) = looks.next().await {
            done += size;
            progress(done, bytes);
            faults.extend(fault);
        }
        for (&image, entry) in survey.entries.iter().filter(|_| !quick) {
            if !faults.iter().any(|fault| fault.images.contains(&image))
                && let Err(failure) = self.index(entry).await
            {
                faults.push(Fault { failure, images: vec![image], spoiled: None });
            }
        }
        // A prune may have taken an image meanwhile.
        let mut standing = Vec::new();
        for fault in faults {
            let mut is_needed = fault.images.is_empty();
            for &image in &fault.images {
                is_needed = is_needed || self.entry(image).await != Ok(None);
            }
            standing.extend(is_needed.then_some(fault));
        }
        Ok(Report { images: survey.entries.len(), objects, bytes, faults: standing })
    }

    /// Deletes the objects that were found damaged, so that publishing their images stores them again. Gives their count.
    pub async fn discard(&self, faults: &[Fault]) -> Result<usize> {
        let spoiled = Vec::from_iter(faults.iter().filter_map(|fault| fault.spoiled));
        for &name in &spoiled {
            self.keeper()?.erase(name).await.map_err(|failure| failure.during(self))?;
        }
        Ok(spoiled.len())
    }

    /// None if it has no packs.
    pub(crate) async fn index(&self, entry: &Entry) -> Result<Option<Index>> {
        let (entry, Some(packed)) = (entry.clone(), entry.packed.clone()) else { return Ok(None) };
        self.load(Part::Index, packed.index, move |bytes| Index::read(bytes, &entry, &packed)).await.map(Some)
    }

    fn faults_of_documents(&self, survey: &Survey) -> Vec<Fault> {
        let dangling =
            survey.tags.values().filter(|tagged| !survey.entries.contains_key(&tagged.last.image)).map(
                |tagged| {
                    Kind::Unreachable.because(format!(
                        "{} names {}, which {self} does not have",
                        tagged.tag, tagged.last.image
                    ))
                },
            );
        let failures = survey.unreadable.iter().cloned().chain(dangling);
        failures.map(|failure| Fault { failure, images: Vec::new(), spoiled: None }).collect()
    }

    async fn check_object(&self, object: Object, quick: bool) -> Result<()> {
        if quick {
            return self.read(object, object.size - 1..object.size).try_for_each(async |_| Ok(())).await;
        }
        let hash = async |hasher: Sha256, bytes| Ok(hasher.chain_update(bytes));
        let hasher = self.read(object, 0..object.size).try_fold(Sha256::new(), hash).await?;
        sound(Name(hasher.finalize().into()) == object.name, "its SHA-256 is wrong")
    }
}

/// For each object, what it is and the images that need it.
fn users(survey: &Survey) -> BTreeMap<Object, (Part, Vec<ImageId>)> {
    let mut users = BTreeMap::<_, (_, Vec<_>)>::new();
    for (&image, entry) in &survey.entries {
        let packs =
            entry.packed.iter().flat_map(|packed| &packed.packs).map(|pack| (pack.object, Part::Pack));
        let index = entry.packed.iter().map(|packed| (packed.index, Part::Index));
        let patches =
            entry.patches.iter().flat_map(|patch| patch.objects()).map(|object| (object, Part::Patch));
        let boot = entry.boot.map(|boot| (boot.order, Part::BootOrder));
        for (object, part) in packs.chain(index).chain(patches).chain(boot) {
            users.entry(object).or_insert((part, Vec::new())).1.push(image);
        }
    }
    users
}
