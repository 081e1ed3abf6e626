//! The order in which a boot read an image. It is only ever a hint: a wrong one costs bytes and time.
//!
//! Each span is noted by place and by content, so an order also fits a later release.
//!
//! ```text
//! version (1), then for each span: its position (7), its blocks (1), the start of its name (8)
//! ```
//! Numbers are little-endian.

use std::collections::{BTreeMap, HashMap, HashSet};

use crate::{
    block::{Extent, Position},
    failure::{Kind, Malformed, Result, ensure},
    manifest::{MAX_SPAN_BLOCKS, NodeName, Outline},
};

const VERSION: u8 = 1;
const STOP_BYTES: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BootOrder(Vec<Stop>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Stop {
    extent: Extent,
    key: Key,
}

type Key = [u8; 8];

/// An order that has been found for an image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownOrder {
    pub order: BootOrder,
    /// It is of a boot of this very image, and not of a related one.
    pub is_own: bool,
}

impl BootOrder {
    /// About 2 GB of data.
    pub const MOST_SPANS: usize = 16_384;

    /// From the indexes of spans, as they were first read.
    pub fn of(outline: &Outline, spans: &[usize]) -> Self {
        let stop = |&index: &usize| {
            Some(Stop { extent: outline.spans()[index].extent, key: key(outline.name(index)?) })
        };
        Self(spans.iter().filter_map(stop).take(Self::MOST_SPANS).collect())
    }

    pub fn spans(&self) -> usize {
        self.0.len()
    }

    /// How many of its spans an image has, anywhere.
    pub fn shared_with(&self, outline: &Outline) -> usize {
        self.find(outline).len()
    }

    /// The spans of an image that a boot is likely to read, by index and in order. One that has changed is looked for
    /// where it was, moved as far as the nearest that has not.
    pub fn fit(&self, outline: &Outline) -> Vec<usize> {
        let (found, mut seen) = (self.find(outline), HashSet::new());
        let guess = |&Stop { extent, .. }: &Stop| {
            let neighbours = [found.range(..=extent.start).next_back(), found.range(extent.start..).next()];
            let nearest =
                neighbours.into_iter().flatten().min_by_key(|(was, _)| was.0.abs_diff(extent.start.0));
            let start =
                nearest.map_or(extent.start.0, |(was, now)| (extent.start.0 + now.0).saturating_sub(was.0));
            outline.touching(Position(start).extent(extent.blocks))
        };
        self.0.iter().flat_map(guess).filter(|&index| seen.insert(index)).take(2 * Self::MOST_SPANS).collect()
    }

    /// Where its spans were, and where they are in this image. Of several copies, the nearest counts.
    fn find(&self, outline: &Outline) -> BTreeMap<Position, Position> {
        let mut places =
            HashMap::<Key, Vec<Position>>::from_iter(self.0.iter().map(|stop| (stop.key, Vec::new())));
        for (extent, name) in outline.named_spans() {
            places.get_mut(&key(name)).into_iter().for_each(|places| places.push(extent.start));
        }
        let nearest = |&Stop { extent: Extent { start, .. }, key }: &Stop| {
            let (all, after) = (&places[&key], places[&key].partition_point(|&place| place < start));
            let near = all[after.saturating_sub(1)..].iter().take(2);
            Some((start, *near.min_by_key(|place| place.0.abs_diff(start.0))?))
        };
        self.0.iter().filter_map(nearest).collect()
    }

    pub fn encode(&self) -> Vec<u8> {
        let stop = |Stop { extent, key }: &Stop| {
            [(extent.blocks << 56 | extent.start.0).to_le_bytes(), *key].concat()
        };
        [VERSION].into_iter().chain(self.0.iter().flat_map(stop)).collect()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let (&version, stops) = bytes.split_first().ok_or(Malformed("a boot order is empty"))?;
        if version != VERSION {
            return Err(Kind::Other.because(format!(
                "a boot order has format {version}, and this release knows {VERSION}; upgrade Blockferry"
            )));
        }
        let is_whole = stops.len().is_multiple_of(STOP_BYTES) && stops.len() <= Self::MOST_SPANS * STOP_BYTES;
        ensure(is_whole, "a boot order is cut short, or too long")?;
        let stop = |&[place, key]: &[[u8; 8]; 2]| {
            let place = u64::from_le_bytes(place);
            ensure(place >> 56 <= MAX_SPAN_BLOCKS as u64, "a span is too long")?;
            Ok(Stop { extent: Extent::checked(place << 8 >> 8, place >> 56)?, key })
        };
        stops.as_chunks().0.as_chunks().0.iter().map(stop).collect::<Result<_>>().map(Self)
    }
}

fn key(name: NodeName) -> Key {
    std::array::from_fn(|index| name.0[index])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::manifest::{Child, Mark, Span, root_over};

    /// Spans of 10 blocks, each at a position and with a content.
    fn outline(spans: &[(u64, u8)]) -> Outline {
        let nodes = Vec::from_iter(
            spans.iter().map(|&(offset, content)| Child { offset, name: NodeName([content; 32]) }),
        );
        let span =
            |node: &Child| Span { extent: Position(node.offset).extent(10), mark: Mark::Name(node.name) };
        Outline::claimed(root_over(&nodes, 1 << 30).image(), 1 << 30, &Vec::from_iter(nodes.iter().map(span)))
            .unwrap()
    }

    #[test]
    fn an_order_fits_its_own_image_exactly_even_where_spans_repeat() {
        let own = outline(&[(0, 1), (10, 2), (20, 1), (30, 3), (40, 1)]);
        assert_eq!(BootOrder::of(&own, &[2, 3, 0]).fit(&own), [2, 3, 0]);
    }

    #[test]
    fn in_the_next_release_a_span_is_found_by_content_or_beside_its_neighbour() {
        let order = BootOrder::of(&outline(&[(0, 1), (100, 2), (110, 3), (900, 4)]), &[3, 1, 2, 0]);
        let next = outline(&[(0, 1), (100, 7), (110, 8), (500, 2), (510, 9), (520, 10), (2000, 4)]);
        assert_eq!((order.fit(&next), order.shared_with(&next)), (vec![6, 3, 4, 0], 3));
    }

    #[test]
    fn its_bytes_are_pinned_and_others_are_refused() {
        let order = BootOrder::of(&outline(&[(0x0102, 7)]), &[0]);
        let bytes = [1, 2, 1, 0, 0, 0, 0, 0, 10, 7, 7, 7, 7, 7, 7, 7, 7];
        assert_eq!((&order.encode()[..], BootOrder::decode(&bytes)), (&bytes[..], Ok(order.clone())));
        for (at, byte) in [(0, 2), (8, 0), (8, 129), (7, 255)] {
            let mut wrong = bytes;
            wrong[at] = byte;
            assert!(BootOrder::decode(&wrong).is_err(), "{wrong:?}");
        }
        assert!(BootOrder::decode(&bytes[..16]).is_err() && BootOrder::decode(&[]).is_err());
    }
}
