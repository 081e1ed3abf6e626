//! Joins images into families by single linkage.

/// How two images differ, in clusters or in blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Distance {
    pub(crate) differing: u64,
    /// All that either of them has.
    pub(crate) either: u64,
}

/// Two branches meet at the distance of their closest two images.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Join {
    /// Places in the list of images.
    pub(crate) closest: [usize; 2],
    pub(crate) distance: Distance,
}

/// The joins, nearest first. `distance` gives none for two images that are unrelated.
///
/// Single linkage joins along a minimum spanning forest, which Prim's method finds.
pub(crate) fn link(images: usize, distance: impl Fn(usize, usize) -> Option<Distance>) -> Vec<Join> {
    let differing = |join: &Option<Join>| join.map_or(u64::MAX, |join| join.distance.differing);
    let mut outside: Vec<(usize, Option<Join>)> = (0..images).map(|image| (image, None)).collect();
    let mut joins = Vec::new();
    while let Some(nearest) = (0..outside.len()).min_by_key(|&index| differing(&outside[index].1)) {
        let (image, join) = outside.remove(nearest);
        joins.extend(join);
        for (other, best) in &mut outside {
            let join = distance(image, *other).map(|distance| Join { closest: [image, *other], distance });
            if differing(&join) < differing(best) {
                *best = join;
            }
        }
    }
    joins.sort_by_key(|join| join.distance.differing);
    joins
}

/// The cladograms that a list of joins makes. Nodes are numbered: first the images, then the joins.
pub(crate) struct Forest {
    images: usize,
    /// Each with its two branches, the one with fewer images first.
    forks: Vec<(Join, [usize; 2])>,
    /// The largest tree first.
    pub(crate) roots: Vec<usize>,
}

impl Forest {
    /// None if a join names an image that there is not, or two that are joined already.
    pub(crate) fn new(images: usize, joins: &[Join]) -> Option<Self> {
        let mut root_of: Vec<_> = (0..images).collect();
        let (mut sizes, mut forks) = (vec![1; images], Vec::new());
        for &join in joins {
            let mut branches = [*root_of.get(join.closest[0])?, *root_of.get(join.closest[1])?];
            if branches[0] == branches[1] {
                return None;
            }
            branches.sort_by_key(|&node| (sizes[node], node));
            root_of.iter_mut().filter(|root| branches.contains(root)).for_each(|root| *root = sizes.len());
            sizes.push(sizes[branches[0]] + sizes[branches[1]]);
            forks.push((join, branches));
        }
        root_of.sort_by_key(|&root| (std::cmp::Reverse(sizes[root]), root));
        root_of.dedup();
        Some(Self { images, forks, roots: root_of })
    }

    /// For joins that were made here.
    pub(crate) fn of(images: usize, joins: &[Join]) -> Self {
        Self::new(images, joins).expect("linkage makes trees")
    }

    /// What a node joins, unless it is an image.
    pub(crate) fn fork(&self, node: usize) -> Option<(Join, [usize; 2])> {
        self.forks.get(node.checked_sub(self.images)?).copied()
    }

    /// The distance at which a node's branches meet.
    pub(crate) fn height(&self, node: usize) -> u64 {
        self.fork(node).map_or(0, |(join, _)| join.distance.differing)
    }

    /// The nodes of a tree, each before its branches. A line of releases makes a tree as deep as it is long,
    /// so nothing here recurses.
    pub(crate) fn walk(&self, root: usize) -> impl Iterator<Item = usize> {
        let mut waiting = vec![root];
        std::iter::from_fn(move || {
            let node = waiting.pop()?;
            waiting.extend(self.fork(node).iter().flat_map(|&(_, [first, second])| [second, first]));
            Some(node)
        })
    }

    /// The images of a tree, in the order that they are drawn in.
    pub(crate) fn leaves(&self, root: usize) -> impl Iterator<Item = usize> {
        self.walk(root).filter(|&node| node < self.images)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const IMAGES: usize = 7;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        /// This defines single linkage. Floyd and Warshall's method finds the chains independently.
        #[test]
        fn two_images_meet_at_the_longest_step_of_the_best_chain_between_them(
            steps in vec(proptest::option::weighted(0.4, 0..20_u64), IMAGES * IMAGES),
        ) {
            let step = |a: usize, b: usize| steps[a.min(b) * IMAGES + a.max(b)];
            let pairs = || (0..IMAGES).flat_map(|a| (0..IMAGES).map(move |b| (a, b))).filter(|(a, b)| a != b);
            let mut chain = [[u64::MAX; IMAGES]; IMAGES];
            pairs().for_each(|(a, b)| chain[a][b] = step(a, b).unwrap_or(u64::MAX));
            for by in 0..IMAGES {
                pairs().for_each(|(a, b)| chain[a][b] = chain[a][b].min(chain[a][by].max(chain[by][b])));
            }

            let joins = link(IMAGES, |a, b| step(a, b).map(|differing| Distance { differing, either: 20 }));
            let forest = Forest::of(IMAGES, &joins);
            prop_assert_eq!(forest.roots.iter().flat_map(|&root| forest.leaves(root)).count(), IMAGES);
            for (a, b) in pairs() {
                let nodes = forest.roots.iter().flat_map(|&root| forest.walk(root));
                let above = nodes.filter(|&node| forest.leaves(node).filter(|leaf| [a, b].contains(leaf)).count() == 2);
                prop_assert_eq!(above.last().map_or(u64::MAX, |node| forest.height(node)), chain[a][b]);
            }
        }
    }

    #[test]
    fn joins_that_make_no_tree_are_refused() {
        let join = |closest| Join { closest, distance: Distance { differing: 1, either: 2 } };
        assert!(Forest::new(2, &[join([0, 2])]).is_none());
        assert!(Forest::new(2, &[join([0, 1]), join([1, 0])]).is_none());
    }
}
