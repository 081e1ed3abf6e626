//! What a patch starts from: the plan that its reader will have, and the images that it may lean on.

use std::{collections::BTreeMap, sync::Arc};

use blockferry_codec::{Aim, FRAME_BLOCKS, ImageIndex, Job, Offered, Patcher, Pulse, Sequence, Surroundings};
use blockferry_disk::scattered_files;
use blockferry_engine::scratch;
use blockferry_host::task::cores;
use blockferry_library::Library;
use blockferry_model::{
    block::{Position, blocks_in, bytes_in, count},
    delivery::Effort,
    failure::Result,
    ids::ImageId,
    runs::{Place, Runs},
};
use blockferry_planner::{
    matrix::{BlockId, Layout},
    plan::{Holder, Numbering, Steps, plan_among},
};
use rangemap::RangeSet;

use crate::{
    format::{Head, Holdings, ParcelPlace},
    publish::subject::Subject,
};

/// What the reader of a patch holds.
pub(in crate::publish) enum Basis {
    Image(ImageId),
    Site(Arc<Holdings>),
}

pub(super) struct Outset {
    own: Subject,
    pub(super) bases: Vec<ImageId>,
    /// Those of them that are here.
    held: BTreeMap<ImageId, Subject>,
    steps: Steps,
    pub(super) wanted: RangeSet<Position>,
}

impl Outset {
    /// None if the reader has nothing that is of use. Warnings come with it.
    ///
    /// The codec reads where it likes, unchecked. So all that it reads is verified now, and must not change.
    pub(super) fn make(
        library: &Library,
        image: ImageId,
        basis: &Basis,
    ) -> Result<(Option<Self>, Vec<String>)> {
        let (own, mut warnings, mut unsound) = (Subject::open(library, image)?, Vec::new(), Vec::new());
        own.verify()?;
        loop {
            let steps = plan(library, &own, basis, &unsound)?;
            let mut bases = steps.reused.files();
            bases.extend(
                steps.parts.iter().flat_map(|part| part.references.files()).filter(|&base| base != image),
            );
            let (mut held, before) = (BTreeMap::new(), unsound.len());
            for &base in bases.iter().filter(|&&base| is_held(library, base, &unsound)).collect::<Vec<_>>() {
                match Subject::open(library, base).and_then(|subject| subject.verify().map(|()| subject)) {
                    Ok(subject) => drop(held.insert(base, subject)),
                    Err(failure) => {
                        warnings.push(format!("no patch can lean on {}: {failure}", base.short()));
                        unsound.push(base);
                    }
                }
            }
            if unsound.len() == before {
                let wanted = steps
                    .parts
                    .iter()
                    .flat_map(|part| part.sends.iter())
                    .map(|run| run.extent().range())
                    .collect();
                let outset = Self { own, bases: bases.into_iter().collect(), held, steps, wanted };
                return Ok((Some(outset).filter(|outset| !outset.bases.is_empty()), warnings));
            }
        }
    }

    pub(super) fn data(&self) -> u64 {
        bytes_in(self.own.manifest.blocks())
    }

    /// The jobs are in the order in which a reader can open their parcels.
    pub(super) fn jobs(&self, library: &Library, effort: Effort, pulse: &Pulse) -> (Patcher, Vec<Job>) {
        let whole = |subject: &Subject| {
            Sequence::new(Arc::new(subject.blocks.clone()), blocks_in(subject.outline.size()))
        };
        let bases = self.bases.iter().map(|base| self.held.get(base).map(whole).unwrap_or_default());
        let (images, mut likely) =
            (Vec::from_iter([whole(&self.own)].into_iter().chain(bases)), Runs::default());
        for run in self.steps.parts.iter().flat_map(|part| part.references.iter()) {
            let index = self.bases.binary_search(&run.from.file).map_or(0, |base| base + 1);
            likely.append(Place { file: index as ImageIndex, position: run.from.position }, run.distinct());
        }
        let patcher = Patcher::new(images.clone(), likely, Offered::default(), count(&self.wanted));
        if effort == Effort::Fast {
            let mut rest = self.wanted.clone();
            return (patcher, std::iter::from_fn(|| Job::take_first(&mut rest, FRAME_BLOCKS)).collect());
        }
        let scattered = |index: ImageIndex| {
            let image = &images[index as usize];
            scattered_files(image, bytes_in(image.extent().blocks))
        };
        let aim = Aim { bytes_a_second: Aim::LEAST_BYTES_A_SECOND, memory: Aim::MOST_MEMORY, cores: cores() };
        let surroundings =
            Surroundings { scratch: scratch(library.patches.scratch()), scattered: &scattered, pulse };
        let (patcher, mut jobs) = patcher.study(&self.wanted, &RangeSet::new(), aim, &surroundings);
        jobs.sort_by_key(Job::rank);
        (patcher, jobs)
    }

    /// Gives the head.
    pub(super) fn finish(&self, parcels: Vec<ParcelPlace>) -> Result<Vec<u8>> {
        for subject in self.held.values().chain([&self.own]) {
            let read = subject.blocks.clone().into_inner();
            read.ensure_unchanged(read.extent())?;
        }
        let layout =
            self.steps.arriving.iter().map(|run| run.with_origin(BlockId(run.from.position.0))).collect();
        let head =
            Head { outline: self.own.outline.clone(), reused: self.steps.reused.clone(), layout, parcels };
        head.write(&self.bases, &self.held.iter().map(|(&base, subject)| (base, &subject.outline)).collect())
    }
}

fn is_held(library: &Library, image: ImageId, unsound: &[ImageId]) -> bool {
    !unsound.contains(&image)
        && library.records.holding(image).ok().flatten().is_some_and(|holding| holding.is_sound())
}

fn plan(library: &Library, own: &Subject, basis: &Basis, unsound: &[ImageId]) -> Result<Steps> {
    let (mut numbering, mut layout, mut holders) = (Numbering::default(), Layout::default(), Vec::new());
    own.manifest
        .for_each_block(|at, fingerprint| numbering.add(&mut layout, at, Numbering::key(fingerprint)))?;
    let images = match basis {
        Basis::Image(base) => vec![(*base, None)],
        Basis::Site(site) => site.images.iter().map(|(&image, blocks)| (image, Some(blocks))).collect(),
    };
    for (image, listed) in images {
        let (mut layout, is_at_source) = (Layout::default(), is_held(library, image, unsound));
        if is_at_source {
            let add = |at, fingerprint: &_| numbering.add(&mut layout, at, Numbering::key(fingerprint));
            library.manifests.open(image)?.for_each_block(add)?;
        } else {
            listed
                .iter()
                .flat_map(|blocks| blocks.iter())
                .for_each(|(at, key)| numbering.add_if_known(&mut layout, at, key));
        }
        holders.extend((!layout.is_empty()).then_some(Holder { image, layout, is_at_source }));
    }
    plan_among(own.outline.image(), &layout, holders)
}
