//! Lists of runs, which travel in messages of bounded size.

use std::collections::BTreeMap;

use blockferry_model::{
    block::{Extent, MAX_BLOCKS, Position},
    failure::{Malformed, ensure, required},
    ids::{ImageId, parse_all, texts},
    runs::{MAX_LISTED_RUNS, Place, Run, Runs},
};

use crate as proto;

const RUNS_PER_MESSAGE: usize = 16_384;

impl proto::Runs {
    /// The messages that carry a list.
    pub fn all_of(runs: &Runs) -> impl Iterator<Item = Self> {
        let mut end = Position(0);
        runs.iter().as_slice().chunks(RUNS_PER_MESSAGE).map(move |runs| {
            let mut message = Self::default();
            let (mut images, mut indexes, mut previous) = (Vec::new(), BTreeMap::new(), 0);
            for run in runs {
                message.gaps.push(run.at - end);
                message.lengths.push(run.blocks);
                message.holders.push(*indexes.entry(run.from.file).or_insert_with(|| {
                    images.push(run.from.file);
                    images.len() as u32 - 1
                }));
                message.shifts.push(run.from.position.0 as i64 - previous);
                message.repeats.push(run.repeats);
                (end, previous) = (run.extent().end(), run.from.position.0 as i64);
            }
            Self { images: texts(images), ..message }
        })
    }

    /// Checks this message, and adds its runs to the list that it continues.
    pub fn append_to(&self, runs: &mut Runs) -> Result<(), Malformed> {
        let images: Vec<ImageId> = parse_all(&self.images)?;
        let count = self.gaps.len();
        let lengths = [self.lengths.len(), self.holders.len(), self.shifts.len(), self.repeats.len()];
        ensure(lengths == [count; 4], "the lists of a set of runs differ in length")?;
        ensure(runs.len() + count <= MAX_LISTED_RUNS, "there are too many runs")?;
        let mut start = 0_u64;
        for index in 0..count {
            let extent = Extent::checked(runs.end().0.saturating_add(self.gaps[index]), self.lengths[index])?;
            start = start.wrapping_add_signed(self.shifts[index]);
            ensure(start < MAX_BLOCKS, "a run is read from past the largest image")?;
            let file = *required(images.get(self.holders[index] as usize))?;
            let run = Run::new(extent, Place { file, position: Position(start) });
            runs.push(Run { repeats: self.repeats[index], ..run });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use blockferry_model::runs::Origin;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn expand(runs: impl Iterator<Item = Run<Place>>) -> Vec<(Position, Place)> {
        let block =
            |run: Run<Place>, index| (run.at + index, run.from.advanced(if run.repeats { 0 } else { index }));
        runs.flat_map(|run| (0..run.blocks).map(move |index| block(run, index))).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn joining_cutting_and_sending_keep_every_blocks_origin(
            parts in vec((0..2_u64, 1..4_u64, 0..2_u128, 0..5_u64, any::<bool>()), 0..40),
            (start, blocks) in (0..80_u64, 1..40_u64),
        ) {
            let (mut runs, mut model) = (Runs::default(), Vec::new());
            for (gap, blocks, image, position, repeats) in parts {
                let from = Place { file: ImageId(uuid::Uuid::from_u128(image)), position: Position(position) };
                let run = Run { at: runs.end() + gap, blocks, from, repeats };
                model.extend(expand([run].into_iter()));
                runs.push(run);
            }
            let mut received = Runs::default();
            proto::Runs::all_of(&runs).for_each(|message| message.append_to(&mut received).unwrap());
            prop_assert_eq!(&expand(received.iter().copied()), &model);
            let window = Position(start).extent(blocks);
            model.retain(|(at, _)| window.range().contains(at));
            prop_assert_eq!(expand(runs.within(window)), model);
        }
    }
}
