//! Finds which images are clones of each other, and how to store them as overlays.

mod draw;
mod linkage;
mod offsets;
mod parents;

use blockferry_model::{block::bytes_in, units::size};

pub(crate) use self::{
    draw::Drawing,
    linkage::{Distance, Forest, Join},
    offsets::{Alignment, Outline},
};
use super::overlap::{Pairs, fraction, percent};

/// Images that differ in more than this share are unrelated, unless another is asked for.
pub(crate) const UNRELATED: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Measure {
    /// 64 KiB clusters that differ at the same offset, which a backing file cannot share
    Offset,
    /// Distinct blocks that only one of the two has, wherever they lie
    Content,
}

impl Measure {
    /// The bytes in what it counts.
    pub(crate) fn unit(self) -> u64 {
        bytes_in(if self == Self::Offset { offsets::CLUSTER_BLOCKS } else { 1 })
    }

    pub(crate) fn describe(self, Distance { differing, either }: Distance) -> String {
        format!(
            "{} apart ({})",
            size(differing.saturating_mul(self.unit())),
            percent(fraction(differing, either).or(Some(0.0)))
        )
    }
}

pub(crate) fn by_offset(Alignment { filled, equal }: &Alignment, unrelated: f64) -> Vec<Join> {
    join(filled.images(), unrelated, |a, b| (filled.either(a, b), equal.both(a, b)))
}

pub(crate) fn by_content(blocks: &Pairs, unrelated: f64) -> Vec<Join> {
    join(blocks.images(), unrelated, |a, b| (blocks.either(a, b), blocks.both(a, b)))
}

/// `compare` gives all that either of two images has, and how much of that is the same in both.
fn join(images: usize, unrelated: f64, compare: impl Fn(usize, usize) -> (u64, u64)) -> Vec<Join> {
    linkage::link(images, |a, b| {
        let (either, same) = compare(a, b);
        let related = fraction(either - same, either).is_none_or(|share| share <= unrelated);
        related.then_some(Distance { differing: either - same, either })
    })
}

/// Each image with its backing file, which is of its own tree. Parents come before their children.
pub(crate) fn overlays(alignment: &Alignment, unrelated: f64, depth: usize) -> Vec<(usize, Option<usize>)> {
    let forest = Forest::of(alignment.equal.images(), &by_offset(alignment, unrelated));
    let mut overlays = Vec::new();
    for &root in &forest.roots {
        let mut family: Vec<_> = forest.leaves(root).collect();
        family.sort_unstable();
        let parents = parents::choose(family.len(), depth, |a, b| alignment.equal.both(family[a], family[b]));
        let mut members: Vec<_> = (0..family.len()).collect();
        members.sort_by_cached_key(|&member| {
            std::iter::successors(parents[member], |&parent| parents[parent]).count()
        });
        overlays.extend(
            members.into_iter().map(|member| (family[member], parents[member].map(|parent| family[parent]))),
        );
    }
    overlays
}
