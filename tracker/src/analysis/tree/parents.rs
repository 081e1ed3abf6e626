//! Chooses each image's backing file, so that a family takes the least space within a depth.
//!
//! An overlay saves the clusters that it has in common with its parent, whichever of the two is the parent. So
//! without a limit the best choice is a maximum spanning tree. With one the problem is NP-hard. But once each image
//! has a level, its best parent is simply the best on a lower level, so the search is over levels: through all of
//! them for a small family, and otherwise by improving good guesses until no small change helps.

use std::cmp::Reverse;

/// A family with no more ways to set its levels than this is searched in full.
const MOST_TRIED: u64 = 300_000;
/// An image tries to change places with this many of those most like it.
const SWAPS: usize = 8;

/// For each of a family's images its parent, if it has one. No file has more than `depth` files behind it.
pub(crate) fn choose(
    images: usize,
    depth: usize,
    saving: impl Fn(usize, usize) -> u64,
) -> Vec<Option<usize>> {
    let family = Family::new(images, depth, saving);
    let unlimited = family.spanning_levels();
    let levels = if unlimited.iter().all(|&level| level <= depth) {
        unlimited
    } else {
        family.try_all().unwrap_or_else(|| family.search(&unlimited))
    };
    (0..images).map(|image| family.parent(&levels, image).map(|(parent, _)| parent)).collect()
}

struct Family {
    /// For each image, the parents that would save anything, and how much. The best comes first.
    candidates: Vec<Vec<(usize, u64)>>,
    depth: usize,
}

impl Family {
    fn new(images: usize, depth: usize, saving: impl Fn(usize, usize) -> u64) -> Self {
        let candidates = |image| {
            let mut parents: Vec<_> = (0..images).map(|parent| (parent, saving(image, parent))).collect();
            parents.retain(|&(parent, saving)| parent != image && saving > 0);
            parents.sort_by_key(|&(_, saving)| Reverse(saving));
            parents
        };
        Self { candidates: (0..images).map(candidates).collect(), depth: depth.min(images) }
    }

    fn parent(&self, levels: &[usize], image: usize) -> Option<(usize, u64)> {
        self.candidates[image].iter().copied().find(|&(parent, _)| levels[parent] < levels[image])
    }

    fn saved(&self, levels: &[usize]) -> u64 {
        (0..levels.len()).filter_map(|image| self.parent(levels, image)).map(|(_, saving)| saving).sum()
    }

    /// Each image's level in a maximum spanning forest that hangs from its centres.
    fn spanning_levels(&self) -> Vec<usize> {
        let images = self.candidates.len();
        let mut neighbours = vec![Vec::new(); images];
        let (mut best, mut inside) = (vec![None; images], vec![false; images]);
        while let Some(image) = (0..images).filter(|&image| !inside[image]).max_by_key(|&image| best[image]) {
            inside[image] = true;
            if let Some((_, other)) = best[image] {
                neighbours[image].push(other);
                Vec::push(&mut neighbours[other], image);
            }
            for &(other, saving) in &self.candidates[image] {
                best[other] = best[other].max(Some((saving, image)));
            }
        }
        let steps_from = |root: usize| {
            let mut reached = vec![(root, root, 0)];
            for index in 0.. {
                let Some(&(image, from, steps)) = reached.get(index) else { break };
                reached.extend(
                    neighbours[image]
                        .iter()
                        .filter(|&&next| next != from)
                        .map(|&next| (next, image, steps + 1)),
                );
            }
            reached
        };
        let mut roots: Vec<_> = (0..images).collect();
        roots.sort_by_cached_key(|&root| steps_from(root).last().map(|farthest| farthest.2));
        let mut levels = vec![None; images];
        for root in roots {
            if levels[root].is_none() {
                steps_from(root).into_iter().for_each(|(image, _, steps)| levels[image] = Some(steps));
            }
        }
        levels.into_iter().flatten().collect()
    }

    fn try_all(&self) -> Option<Vec<usize>> {
        let (images, choices) = (self.candidates.len() as u32, self.depth as u64 + 1);
        let ways = choices.checked_pow(images).filter(|&ways| ways <= MOST_TRIED)?;
        let levels = |way: u64| {
            (0..images).map(|image| (way / choices.pow(image) % choices) as usize).collect::<Vec<_>>()
        };
        (0..ways).map(levels).max_by_key(|levels| self.saved(levels))
    }

    /// Starts from the spanning tree cut off at the depth, from it squeezed to the depth, and from a star.
    fn search(&self, unlimited: &[usize]) -> Vec<usize> {
        let deepest = unlimited.iter().copied().max().unwrap_or(0).max(1);
        let guesses: [&dyn Fn(usize) -> usize; 3] =
            [&|level| level.min(self.depth), &|level| (level * self.depth).div_ceil(deepest), &|level| {
                level.min(1) * self.depth
            }];
        let improved = guesses.map(|guess| self.improve(unlimited.iter().copied().map(guess).collect()));
        improved.into_iter().max_by_key(|levels| self.saved(levels)).unwrap_or_default()
    }

    fn improve(&self, mut levels: Vec<usize>) -> Vec<usize> {
        let mut saved = self.saved(&levels);
        loop {
            let before = saved;
            for image in 0..levels.len() {
                let parent = self.parent(&levels, image);
                let others =
                    self.candidates[image].iter().copied().take(SWAPS).chain(parent).map(|(other, _)| other);
                let swaps = others.map(|other| (other, None));
                for (other, level) in (0..=self.depth).map(|level| (image, Some(level))).chain(swaps) {
                    let was = (levels[image], levels[other]);
                    (levels[other], levels[image]) = (was.0, level.unwrap_or(was.1));
                    match (levels[image] != was.0).then(|| self.saved(&levels)) {
                        Some(more) if more > saved => saved = more,
                        _ => (levels[image], levels[other]) = was,
                    }
                }
            }
            if saved == before {
                return levels;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

    use super::*;

    /// What a choice of parents saves, unless it has a loop or is too deep.
    fn worth(parents: &[Option<usize>], depth: usize, saving: impl Fn(usize, usize) -> u64) -> Option<u64> {
        let shallow =
            |image| std::iter::successors(Some(image), |&image| parents[image]).nth(depth + 1).is_none();
        let saved = (0..parents.len()).filter_map(|image| Some(saving(image, parents[image]?)));
        (0..parents.len()).all(shallow).then(|| saved.sum())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 48, ..Default::default() })]

        #[test]
        fn no_choice_of_parents_beats_that_for_a_small_family(savings in vec(0..9_u64, 25), depth in 0..4_usize) {
            let saving = |a: usize, b: usize| savings[a.min(b) * 5 + a.max(b)].saturating_sub(2);
            let parents = |way: usize| -> Vec<_> {
                (0..5).map(|image| Some(way / 5_usize.pow(image as u32) % 5).filter(|&parent| parent != image)).collect()
            };
            let best = (0..5_usize.pow(5)).filter_map(|way| worth(&parents(way), depth, saving)).max();
            prop_assert_eq!(worth(&choose(5, depth, saving), depth, saving), best);
        }
    }

    #[test]
    fn the_search_for_large_families_comes_within_two_percent_of_trying_everything() {
        for seed in 0..20 {
            // Each image is a recent one with a tenth or so of its clusters rewritten.
            let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
            let mut images = vec![[0; 200]];
            for number in 1..8_usize {
                let mut image = images[random.random_range(number.saturating_sub(2)..number)];
                (0..random.random_range(5..40)).for_each(|_| image[random.random_range(0..200)] = number);
                images.push(image);
            }
            let saving =
                |a: usize, b: usize| (0..200).filter(|&at| images[a][at] == images[b][at]).count() as u64;
            let family = Family::new(8, 1 + seed as usize % 2, saving);
            let found = family.search(&family.spanning_levels());
            assert!(found.iter().all(|&level| level <= family.depth));
            let [found, least] =
                [found, family.try_all().unwrap()].map(|levels| 8 * 200 - family.saved(&levels));
            assert!(found * 100 <= least * 102, "seed {seed}: {found} clusters against {least}");
        }
    }
}
