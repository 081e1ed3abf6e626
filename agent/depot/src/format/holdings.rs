//! The file in which a site with no link tells what it holds.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use blockferry_library::Library;
use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
    ids::ImageId,
    names::SiteName,
};
use blockferry_planner::plan::Numbering;
use rustc_hash::FxHashSet;
use serde::{Deserialize, Serialize};

use super::{damaged, from_packed, lists::Cursor, sound, to_packed};

/// Each of a site's blocks once, by where it lies. So a publisher can say "copy this from there" of images that it has
/// never seen.
pub struct Holdings {
    pub site: SiteName,
    pub(crate) images: BTreeMap<ImageId, Blocks>,
}

#[derive(Default)]
pub(crate) struct Blocks {
    places: Vec<Extent>,
    /// As [`Numbering::key`] gives them.
    keys: Vec<u64>,
}

impl Blocks {
    pub(crate) fn iter(&self) -> impl Iterator<Item = (Position, u64)> {
        let positions = self.places.iter().flat_map(|place| (place.start.0..place.end().0).map(Position));
        positions.zip(self.keys.iter().copied())
    }

    fn push(&mut self, at: Position, key: u64) {
        match self.places.last_mut().filter(|last| last.end() == at) {
            Some(last) => last.blocks += 1,
            None => self.places.push(at.extent(1)),
        }
        self.keys.push(key);
    }
}

#[derive(Serialize, Deserialize)]
struct Stored {
    site: SiteName,
    images: BTreeMap<ImageId, StoredBlocks>,
}

#[derive(Serialize, Deserialize)]
struct StoredBlocks {
    places: Vec<(u64, u64)>,
    keys: String,
}

impl Holdings {
    /// A block is listed in the newest image that has it, since older ones are the first to be removed.
    pub fn of(library: &Library) -> Result<Self> {
        let (inventory, mut seen, mut images) =
            (library.records.inventory()?, FxHashSet::default(), BTreeMap::new());
        let mut sound = Vec::from_iter(
            inventory.records.iter().filter(|(image, _)| inventory.holdings[image].is_sound()),
        );
        sound.sort_by_key(|(_, record)| record.added);
        for (&image, _) in sound.into_iter().rev() {
            let mut blocks = Blocks::default();
            library.manifests.open(image)?.for_each_block(|at, fingerprint| {
                if seen.insert(Numbering::key(fingerprint)) {
                    blocks.push(at, Numbering::key(fingerprint));
                }
            })?;
            images.insert(image, blocks);
        }
        Ok(Self { site: library.name().site.clone(), images })
    }

    pub fn images(&self) -> impl Iterator<Item = ImageId> {
        self.images.keys().copied()
    }

    pub fn write(&self) -> Result<Vec<u8>> {
        let store = |(&image, blocks): (_, &Blocks)| {
            let mut cursor = Cursor::default();
            let places = blocks.places.iter().map(|&place| (cursor.gap_to(place), place.blocks)).collect();
            let keys =
                BASE64_STANDARD.encode(Vec::from_iter(blocks.keys.iter().flat_map(|key| key.to_be_bytes())));
            (image, StoredBlocks { places, keys })
        };
        to_packed(&Stored { site: self.site.clone(), images: self.images.iter().map(store).collect() })
    }

    pub fn read(bytes: &[u8]) -> Result<Self> {
        let Stored { site, images } = from_packed(bytes)?;
        let read = |(image, StoredBlocks { places, keys })| {
            let mut cursor = Cursor::default();
            let places =
                places.iter().map(|&(gap, blocks)| cursor.extent(gap, blocks)).collect::<Result<Vec<_>>>()?;
            let keys = BASE64_STANDARD.decode(keys).map_err(damaged)?;
            let blocks: u64 = places.iter().map(|place| place.blocks).sum();
            sound(8 * blocks == keys.len() as u64, "its keys do not fill their places")?;
            Ok((
                image,
                Blocks { places, keys: keys.as_chunks().0.iter().copied().map(u64::from_be_bytes).collect() },
            ))
        };
        Ok(Self { site, images: images.into_iter().map(read).collect::<Result<_>>()? })
    }
}
