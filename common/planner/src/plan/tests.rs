use std::collections::BTreeSet;

use blockferry_model::runs::Origin;
use proptest::{collection::vec, option, prelude::*, test_runner::RngSeed};

use super::*;
use crate::matrix::{BlockId, ClusterNumber, Clusters, clusterize, own_cluster};

/// Each image as the id of each of its blocks, with None for a hole.
struct Images(Vec<Vec<Option<u64>>>);

impl Images {
    fn id(number: u32) -> ImageId {
        ImageId(uuid::Uuid::from_u128(number.into()))
    }

    fn block(&self, place: Place) -> u64 {
        self.0[place.file.0.as_u128() as usize][place.position.0 as usize].unwrap()
    }

    /// The position, holder and id of each block that these runs give.
    fn read(&self, runs: &Runs) -> Vec<(u64, u32, u64)> {
        let block = |run: &Run<Place>, index| {
            (
                run.at.0 + index,
                run.from.file.0.as_u128() as u32,
                self.block(run.from.advanced(if run.repeats { 0 } else { index })),
            )
        };
        runs.iter().flat_map(|run| (0..run.blocks).map(move |index| block(run, index))).collect()
    }

    fn blocks(&self, images: &ImageSet) -> BTreeSet<u64> {
        images.iter().flat_map(|image| &self.0[image as usize]).flatten().copied().collect()
    }
}

impl Layouts for Images {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)> {
        let blocks = self.0[image.0 as usize].iter().zip(0..);
        Ok((
            Self::id(image.0),
            blocks.filter_map(|(id, at)| Some(Run::new(Position(at).extent(1), BlockId((*id)?)))).collect(),
        ))
    }
}

fn image() -> impl Strategy<Value = Vec<Option<u64>>> {
    let run = (option::weighted(0.8, 0..30_u64), 1..6_u64, 0..2_u64);
    let blocks = |(first, length, step): (Option<u64>, u64, u64)| {
        (0..length).map(move |index| first.map(|first| first + index * step))
    };
    vec(run, 0..10).prop_map(move |runs| runs.into_iter().flat_map(blocks).collect())
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..Default::default() })]

    #[test]
    fn a_plan_gives_the_image_and_sends_each_missing_block_once(
        images in vec(image(), 5),
        here in vec(1..5_u32, 0..3),
        sources in vec(vec(0..5_u32, 1..3), 0..4),
    ) {
        let (mut images, mut matrix, mut next) = (Images(images), Clusters::new(), ClusterNumber(0));
        for number in (0..5).map(ImageNumber) {
            let mut left = images.load(number)?.1.iter().map(ids_of).collect();
            matrix = clusterize(number, &mut left, &matrix, &mut next).clusters;
            matrix.extend(own_cluster(number, left, &mut next).clusters);
        }
        let clusters: Vec<_> = matrix.into_values().filter(|cluster| cluster.images.contains(0)).collect();
        let here = Shelf { sound: here.into_iter().collect(), ..Shelf::default() };
        let sources: Vec<ImageSet> = sources.into_iter().map(ImageSet::from_iter).collect();
        let (id, layout) = images.load(ImageNumber(0))?;
        let situation = Situation { image: (ImageNumber(0), id), layout: &layout, clusters: &clusters, here: &here, sources: &sources };
        let steps = plan(&situation, &mut images)?;

        let mut rebuilt = vec![None; images.0[0].len()];
        for (at, _, block) in images.read(&steps.reused).into_iter().chain(images.read(&steps.arriving)) {
            prop_assert_eq!(rebuilt[at as usize].replace(block), None);
        }
        prop_assert_eq!(&rebuilt, &images.0[0]);
        prop_assert!(images.read(&steps.reused).iter().all(|block| here.sound.contains(block.1)));

        let missing = &images.blocks(&[0].into()) - &images.blocks(&here.sound);
        let on_offer: BTreeSet<_> = sources.iter().flat_map(|held| images.blocks(held)).collect();
        let mut sent = Vec::new();
        for part in &steps.parts {
            for (at, holder, block) in images.read(&part.sends) {
                prop_assert!(sources[part.source].contains(holder));
                prop_assert_eq!(images.0[0].iter().position(|other| *other == Some(block)), Some(at as usize));
                sent.push(block);
            }
            let at_both_ends = |&(_, holder, block): &(u64, u32, u64)| sources[part.source].contains(holder) && !missing.contains(&block);
            prop_assert!(images.read(&part.references).iter().all(at_both_ends));
            prop_assert!(images.read(&part.dropped).iter().all(|block| here.sound.contains(block.1)));
        }
        let shared = |other| (&missing & &images.blocks(&[other].into())).len() as u64;
        let expected = Overlap { missing: missing.len() as u64, shared: vec![shared(3), 0, shared(4)] };
        prop_assert_eq!(overlap(&clusters, &here, &[Some(ImageNumber(3)), None, Some(ImageNumber(4))]), expected);
        sent.sort_unstable();
        prop_assert_eq!(sent, Vec::from_iter(&missing & &on_offer));
        prop_assert_eq!(steps.unsupplied as usize, (&missing - &on_offer).len());
    }
}
