//! Stores an image in a depot: first the objects, and then the entry that names them. A tag comes after that.

mod booting;
mod census;
mod packing;
mod patching;
mod subject;

use std::{collections::BTreeSet, sync::Arc};

use blockferry_host::task::{Blocking, blocking};
use blockferry_library::Library;
use blockferry_model::{
    block::bytes_in,
    delivery::{Effort, Level},
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};
use census::Census;
use patching::Basis;
use subject::Subject;

use crate::{
    depot::Depot,
    format::{Entry, Holdings, Key, Packed, Patch},
    prune::Watch,
};

/// How often an image is stored again because a prune took part of it meanwhile.
const MOST_TRIES: usize = 5;

/// What is being done, with the bytes done and of how many.
#[derive(Clone, Copy)]
pub enum Step {
    Packing(u64, u64),
    Patching(u64, u64),
}

pub struct Publisher<'a> {
    pub depot: &'a Depot,
    /// It holds the image, unless the depot has all that is asked for.
    pub library: &'a Library,
    pub image: ImageId,
    /// Those that the caller will move to it. Until then no prune takes it.
    pub tags: &'a [TagName],
    pub effort: Effort,
    /// For the packs. None leaves it to the effort.
    pub compression: Option<Level>,
    /// Images in the library, from each of which there is to be a patch.
    pub bases: &'a [ImageId],
    /// The last releases of its tags, newest first. It takes over a boot order of theirs.
    pub earlier: &'a [ImageId],
    /// If given, the image is stored for this site alone.
    pub site: Option<Arc<Holdings>>,
    pub progress: &'a (dyn Fn(Step) + Sync),
    pub warn: &'a (dyn Fn(String) + Sync),
}

pub struct Stored {
    pub entry: Entry,
    /// The bytes of the distinct blocks that the depot lacked, or else the one site that it was stored for.
    pub missing: u64,
}

impl Depot {
    /// The image's entry, less whatever needs an object that is not there.
    pub async fn whole_part(&self, image: ImageId) -> Result<Option<Entry>> {
        let mut entry = match self.entry(image).await {
            Ok(Some(entry)) => entry,
            Err(failure) if failure.kind != Kind::Verification => return Err(failure),
            _ => return Ok(None),
        };
        if let Some(packed) = entry.packed.take()
            && self.has_all(packed.objects()).await?
        {
            entry.packed = Some(packed);
        }
        for patch in std::mem::take(&mut entry.patches) {
            if self.has_all(patch.objects()).await? {
                entry.patches.push(patch);
            }
        }
        if !self.has_all(entry.boot.map(|boot| boot.order)).await? {
            entry.boot = None;
        }
        Ok(Some(entry))
    }
}

impl Publisher<'_> {
    pub async fn store(&self) -> Result<Stored> {
        let (mut watch, mut missing) = (Watch::begin(self.depot).await?, 0);
        for _ in 0..MOST_TRIES {
            let found = self.depot.entry(self.image).await.ok().flatten();
            let (entry, added) = self.complete(self.depot.whole_part(self.image).await?).await?;
            missing = missing.max(added);
            // A prune that began before the entry was written has not seen it, and may have taken its objects.
            let mut written = None;
            if watch.was_calm(self.depot).await? || self.has_survived(&entry, &mut watch).await? {
                written = match self.write(&entry, found.as_ref()).await {
                    Err(failure) if watch.was_calm(self.depot).await? => return Err(failure),
                    written => written.ok(),
                };
            }
            if let Some(entry) = written
                && (watch.was_calm(self.depot).await?
                    || (self.has_survived(&entry, &mut watch).await?
                        && self.depot.entry(self.image).await?.is_some()))
            {
                return Ok(Stored { entry, missing });
            }
        }
        Err(Kind::Conflict.because(format!(
            "prunes keep taking what is written to {}; give them a longer --grace",
            self.depot
        )))
    }

    /// Waits for a prune to end, and looks.
    async fn has_survived(&self, entry: &Entry, watch: &mut Watch) -> Result<bool> {
        *watch = Watch::begin(self.depot).await?;
        self.depot.has_all(entry.objects()).await
    }

    /// Stores what the entry lacks, and says how many bytes of blocks that was.
    async fn complete(&self, whole: Option<Entry>) -> Result<(Entry, u64)> {
        let image = self.image;
        let own = self.library.blocking(move |library| subject::describe(library, image)).await?;
        let mut entry = match (whole, own) {
            (Some(mut entry), Some(own)) => {
                entry.description.merge(own.description)?;
                Entry {
                    description: entry.description,
                    packed: entry.packed,
                    patches: entry.patches,
                    boot: entry.boot,
                    ..own
                }
            }
            (whole, own) => whole.or(own).ok_or_else(|| self.library.directory.not_held(image))?,
        };
        let mut missing = 0;
        let is_served = match &self.site {
            Some(site) if !entry.is_for_all() => self.serve_site(site, &mut entry, &mut missing).await?,
            _ => entry.is_for_all(),
        };
        if !is_served {
            let packed;
            (packed, missing) = self.pack().await?;
            entry.packed = Some(packed);
        }
        for &base in self
            .bases
            .iter()
            .filter(|&&base| base != image && !entry.has_patch_from(base))
            .collect::<Vec<_>>()
        {
            entry.patches.extend(self.patch(Basis::Image(base)).await?.map(|(patch, _)| patch));
        }
        entry.boot = self.boot(entry.boot).await?;
        missing = missing.min(entry.data);
        Ok((entry, missing))
    }

    /// False if the site holds nothing that is of use.
    async fn serve_site(&self, site: &Arc<Holdings>, entry: &mut Entry, missing: &mut u64) -> Result<bool> {
        let held = BTreeSet::from_iter(site.images());
        let fits = |patch: &Patch| patch.bases.iter().all(|base| held.contains(base));
        if held.contains(&self.image) || entry.patches.iter().any(fits) {
            return Ok(true);
        }
        let Some((patch, brought)) = self.patch(Basis::Site(site.clone())).await? else { return Ok(false) };
        entry.patches.push(patch);
        *missing = brought;
        Ok(true)
    }

    async fn pack(&self) -> Result<(Packed, u64)> {
        let image = self.image;
        let (subject, survey) = tokio::join!(
            self.library.blocking(move |library| {
                let subject = Subject::open(library, image)?;
                Ok((Census::of(&subject)?, subject))
            }),
            self.depot.survey()
        );
        let (census, subject) = subject?;
        let census = census.find_in(self.depot, &survey?, self.warn).await?;
        let placement = blocking(move || census.place()).await;
        let level = self.compression.unwrap_or(Level(match self.effort {
            Effort::Fast => 3,
            Effort::Auto => 10,
            Effort::Smallest => 19,
        }));
        let missing = bytes_in(placement.new_blocks);
        Ok((packing::store(self.depot, subject, placement, level, self.progress).await?, missing))
    }

    /// What another publisher has added since the entry was `found` is kept.
    async fn write(&self, entry: &Entry, found: Option<&Entry>) -> Result<Entry> {
        let merge = |now: Option<Entry>| {
            let mut entry =
                Entry { published: Timestamp::now(), for_tags: self.tags.into(), ..entry.clone() };
            let now = now
                .and_then(|now| now.checked().ok())
                .filter(|now| now.image() == self.image && Some(now) != found);
            if let Some(Entry { packed, patches, for_tags, description, .. }) = now {
                entry.packed =
                    entry.packed.or(packed
                        .filter(|packed| found.is_none_or(|found| found.packed.as_ref() != Some(packed))));
                let is_new = |patch: &Patch| {
                    !entry.patches.iter().any(|ours| ours.bases == patch.bases)
                        && found.is_none_or(|found| !found.patches.contains(patch))
                };
                entry.patches.extend(Vec::from_iter(patches.into_iter().filter(is_new)));
                entry.for_tags.extend(for_tags.into_iter().filter(|tag| !self.tags.contains(tag)));
                let ours = std::mem::replace(&mut entry.description, description);
                entry.description.merge(ours)?;
            }
            let objects = entry.objects().collect();
            Ok((entry, objects))
        };
        self.depot.update(&Key::image(self.image), merge).await
    }
}
