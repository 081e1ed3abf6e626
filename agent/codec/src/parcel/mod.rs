//! A parcel: any of an image's blocks, encoded against whatever the destination can read.
//!
//! Its *body* is its streams, unpacked, and then all other bytes of its blocks. Each 8 MiB of that is one delta. It speaks
//! only of positions in images, so it serves any destination that holds them, whatever else that one lacks.

mod layout;
mod open;
mod sources;

use std::ops::Range;

use blockferry_model::{
    block::{BLOCK, Extent, MAX_SIZE, Position, bytes_in},
    delivery::Level,
    failure::{Kind, Malformed, Result, ensure},
};
pub(crate) use layout::Layout;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
pub(crate) use sources::MAX_BASES_BYTES;

use crate::{
    delta::{Column, Delta, Excerpt},
    stream::{MAX_PACKED, MAX_UNPACKED, Recipe, Stream},
};

/// The most bytes that an encoded parcel has.
pub const MAX_PARCEL_BYTES: usize = 14_000_000;
pub(crate) const SECTION_BYTES: usize = 8 << 20;
/// A stream may lie in many pieces, each with two blocks that it fills only in part.
pub(crate) const MAX_BLOCKS_BYTES: usize = MAX_PACKED + SECTION_BYTES;
const MAX_HEAD_BYTES: usize = 16 << 20;
const MAX_SECTIONS: usize = (MAX_UNPACKED + MAX_BLOCKS_BYTES) / SECTION_BYTES + 1;
/// These bound the memory that reading a parcel takes, and the time that opening it does.
const MAX_EXCERPTS: usize = 2 << 20;
const MAX_BASES: usize = 1 << 16;
const MAX_PACKINGS: usize = 1 << 12;
/// Comes first, and changes with the meaning of any byte that follows.
const VERSION: u8 = 1;

/// Among the images of a patch: 0 for the one that is sent, and then those that both ends hold.
pub type ImageIndex = u32;
pub(crate) const OWN: ImageIndex = 0;

/// What excerpts are taken from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Base {
    Image(ImageIndex),
    Unpacked(ImageIndex, Stream),
    /// The pieces that the destination offered. An excerpt begins at a piece's index, and has whole pieces.
    Offered,
}

/// A stream that the destination packs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Packing {
    pub(crate) stream: Stream,
    pub(crate) unpacked: u32,
    pub(crate) recipe: Recipe,
}

#[derive(Clone, Debug, Default, Serialize)]
pub(crate) struct Head {
    /// Pairs of gap and length, in blocks.
    places: Vec<(u64, u64)>,
    digest: [u8; 16],
    pub(crate) bases: Vec<Base>,
    pub(crate) packings: Vec<Packing>,
}

impl Head {
    pub(crate) fn of(layout: &Layout, blocks: &[u8]) -> Self {
        Self { places: layout.gaps_and_lengths(), digest: layout.digest(blocks), ..Self::default() }
    }

    fn parse(mut bytes: &[u8]) -> Option<Self> {
        let places = take_list(&mut bytes, MAX_BLOCKS_BYTES / BLOCK)?;
        let digest = bytes.split_off(..16)?.try_into().ok()?;
        let (bases, packings) = (take_list(&mut bytes, MAX_BASES)?, take_list(&mut bytes, MAX_PACKINGS)?);
        Some(Self { places, digest, bases, packings })
    }
}

/// Takes a list of at `most` so many items off the front. A list begins with its length.
fn take_list<T: DeserializeOwned>(bytes: &mut &[u8], most: usize) -> Option<Vec<T>> {
    postcard::from_bytes(bytes).ok().filter(|&length: &usize| length <= most)?;
    let list;
    (list, *bytes) = postcard::take_from_bytes(bytes).ok()?;
    Some(list)
}

pub(crate) fn encode(head: &Head, sections: &[Delta], level: Level) -> Result<Vec<u8>> {
    let unwritable = |error| Kind::Other.because(format!("cannot write a parcel: {error}"));
    let head = Column::write(postcard::to_stdvec(head).map_err(unwritable)?, &[], level)?;
    postcard::to_stdvec(&(VERSION, head, sections)).map_err(unwritable)
}

/// A parcel that has been read, and found to keep its bounds.
pub struct Parcel {
    head: Head,
    layout: Layout,
    sections: Vec<(Delta, Vec<Excerpt>)>,
    body_bytes: usize,
    held_bytes: usize,
}

impl Parcel {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        const GARBLED: Malformed = Malformed("a parcel is garbled");
        ensure(bytes.len() <= MAX_PARCEL_BYTES && bytes.first() == Some(&VERSION), GARBLED.0)?;
        let (head, mut rest): (Column, _) = postcard::take_from_bytes(&bytes[1..]).map_err(|_| GARBLED)?;
        let deltas: Vec<Delta> = take_list(&mut rest, MAX_SECTIONS).ok_or(GARBLED)?;
        let head_bytes = head.read(&[], MAX_HEAD_BYTES)?;
        let head = Head::parse(&head_bytes).ok_or(GARBLED)?;

        let (mut places, mut end) = (Vec::new(), 0_u64);
        for &(gap, blocks) in &head.places {
            places.push(Extent::checked(end.saturating_add(gap), blocks)?);
            end += gap + blocks;
        }
        let blocks_bytes = bytes_in(places.iter().map(|place| place.blocks).sum());
        ensure((1..=MAX_BLOCKS_BYTES as u64).contains(&blocks_bytes), "a parcel is empty or too long")?;
        let packed = head.packings.iter().map(|packing| &packing.stream);
        packed.clone().chain(head.bases.iter().filter_map(Base::stream)).try_for_each(check)?;
        let unpacked: u64 = head.packings.iter().map(|packing| u64::from(packing.unpacked)).sum();
        let fits = unpacked <= MAX_UNPACKED as u64
            && packed.clone().map(Stream::packed_bytes).sum::<u64>() <= MAX_PACKED as u64;
        ensure(fits, "a parcel's streams are too long")?;

        let layout = Layout::new(places);
        let body_bytes = unpacked as usize + layout.outside(packed).iter().map(Range::len).sum::<usize>();
        ensure(
            deltas.len() == body_bytes.div_ceil(SECTION_BYTES),
            "a parcel has too few or too many sections",
        )?;
        let (mut sections, mut count) = (Vec::new(), 0);
        for (start, delta) in (0..).step_by(SECTION_BYTES).zip(deltas) {
            let excerpts = delta.excerpts(SECTION_BYTES.min(body_bytes - start))?;
            count += excerpts.len();
            ensure(count <= MAX_EXCERPTS, "a parcel has too many excerpts")?;
            ensure(
                excerpts.iter().all(|each| (each.base as usize) < head.bases.len()),
                "an excerpt has no base",
            )?;
            sections.push((delta, excerpts));
        }
        let held_bytes = bytes.len().max(head_bytes.len() + count * size_of::<Excerpt>());
        Ok(Self { head, layout, sections, body_bytes, held_bytes })
    }

    /// Where in the image its blocks belong, in order.
    pub fn places(&self) -> &[Extent] {
        self.layout.places()
    }

    /// The blocks of the same image that must be at the destination before it is opened.
    pub fn needs(&self) -> RangeSet<Position> {
        let own = Base::Image(OWN);
        let excerpts = self.sections.iter().flat_map(|(_, excerpts)| excerpts);
        let direct = excerpts.filter(|each| self.head.bases[each.base as usize] == own).map(Excerpt::origin);
        let streams = self.head.bases.iter().filter(|base| matches!(base, Base::Unpacked(OWN, _)));
        let packed = streams.filter_map(Base::stream).flat_map(|stream| stream.ranges.iter().cloned());
        direct.chain(packed).map(|bytes| Extent::touching(bytes).range()).collect()
    }

    /// What it took on the link, or about what it takes in memory if that is more.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// About the bytes of memory that opening it takes.
    pub fn weight(&self) -> usize {
        let packings = self.head.packings.iter();
        let packing = packings.map(|each| each.stream.format.packing_memory(each.unpacked as usize)).max();
        self.body_bytes + packing.map_or(SECTION_BYTES, |packing| packing + 2 * self.layout.bytes())
    }
}

impl Base {
    fn stream(&self) -> Option<&Stream> {
        match self {
            Self::Unpacked(_, stream) => Some(stream),
            Self::Image(_) | Self::Offered => None,
        }
    }
}

fn check(stream: &Stream) -> Result<(), Malformed> {
    let is_sound = |range: &Range<u64>| {
        !range.is_empty() && range.end <= MAX_SIZE && range.end - range.start <= MAX_PACKED as u64
    };
    ensure(
        stream.ranges.iter().all(is_sound) && stream.packed_bytes() <= MAX_PACKED as u64,
        "a stream is out of place",
    )
}
