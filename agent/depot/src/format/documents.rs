//! The small files that may be replaced: an image's entry, a tag, its history, and the depot's own two.

use std::collections::BTreeMap;

use blockferry_model::{
    block::MAX_SIZE, failure::Result, ids::ImageId, image::Description, manifest::Seal, names::TagName,
    release::Release, tag::Pointer, time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Name, Object, Pack, damaged, sound};

/// An image, and every object that it needs.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    #[serde(with = "hex")]
    pub(crate) seal: [u8; 32],
    pub size: u64,
    /// The bytes that are not zeros.
    pub data: u64,
    #[serde(with = "hex")]
    pub(crate) checksum: [u8; 20],
    #[serde(flatten)]
    pub description: Description,
    /// When it was last published, and the tags that were then to be moved to it.
    pub published: Timestamp,
    pub(crate) for_tags: Vec<TagName>,
    /// None if it was published for one site alone.
    pub(crate) packed: Option<Packed>,
    pub(crate) patches: Vec<Patch>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) boot: Option<Boot>,
}

/// The order in which a boot read the image, or an earlier release.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Boot {
    pub(crate) order: Object,
    pub(crate) own: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Packed {
    pub(crate) index: Object,
    pub(crate) packs: Vec<Pack>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Patch {
    /// A reader must hold them all. They are in the order of their uuids.
    pub(crate) bases: Vec<ImageId>,
    pub(crate) head: Object,
    pub(crate) bundles: Vec<Object>,
}

impl Packed {
    pub(crate) fn objects(&self) -> impl Iterator<Item = Object> {
        self.packs.iter().map(|pack| pack.object).chain([self.index])
    }
}

impl Patch {
    pub(crate) fn objects(&self) -> impl Iterator<Item = Object> {
        self.bundles.iter().copied().chain([self.head])
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.objects().map(|object| object.size).sum()
    }
}

impl Entry {
    pub fn seal(&self) -> Seal {
        Seal(self.seal)
    }

    pub fn image(&self) -> ImageId {
        self.seal().image()
    }

    /// Whether any reader can pull it, whatever that holds.
    pub fn is_for_all(&self) -> bool {
        self.packed.is_some()
    }

    pub fn has_patch_from(&self, base: ImageId) -> bool {
        self.patches.iter().any(|patch| patch.bases == [base])
    }

    /// For each patch, its bases and its bytes.
    pub fn patches(&self) -> impl Iterator<Item = (&[ImageId], u64)> {
        self.patches.iter().map(|patch| (&patch.bases[..], patch.bytes()))
    }

    pub(crate) fn objects(&self) -> impl Iterator<Item = Object> {
        let blocks =
            self.packed.iter().flat_map(Packed::objects).chain(self.patches.iter().flat_map(Patch::objects));
        blocks.chain(self.boot.map(|boot| boot.order))
    }

    pub(crate) fn checked(self) -> Result<Self> {
        let sizes_fit = self.objects().all(|object| (1..=Object::LARGEST).contains(&object.size));
        sound(sizes_fit && self.size <= MAX_SIZE && self.data <= self.size, "it has an impossible size")?;
        self.packed.iter().flat_map(|packed| &packed.packs).try_for_each(Pack::check)?;
        let has_bases = |patch: &Patch| {
            patch.bases.is_sorted_by(|one, next| one < next)
                && !patch.bases.is_empty()
                && !patch.bases.contains(&self.image())
        };
        sound(self.patches.iter().all(has_bases), "a patch has impossible bases")?;
        Description::default().merge(self.description.clone()).map_err(damaged)?;
        Ok(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    pub image: ImageId,
    /// Counts the tag's moves, from 1.
    #[serde(rename = "move")]
    pub number: u64,
    pub time: Timestamp,
    pub by: String,
}

/// What a tag names now.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tagged {
    pub tag: TagName,
    #[serde(flatten)]
    pub last: Move,
    pub release: Option<Release>,
}

impl Tagged {
    pub fn pointer(&self) -> Pointer {
        Pointer {
            image: self.last.image,
            set_at: self.last.time,
            release: self.release.clone(),
            is_joint: false,
        }
    }

    pub(crate) fn checked(mut self) -> Result<Self> {
        self.release = self.release.map(Release::within_limits).transpose().map_err(damaged)?;
        let is_its_own = |release: &Release| {
            (&release.statement.tag, release.statement.image()) == (&self.tag, self.last.image)
        };
        sound(self.release.iter().all(is_its_own), "its release is of another tag or image").map(|()| self)
    }
}

/// A tag's earlier moves, oldest first. It is apart from the tag, which sites keep asking for.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History {
    pub(crate) moves: Vec<Move>,
}

/// Marks a depot, and lists it for servers that cannot. The list may lag behind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Contents {
    pub(crate) images: Vec<String>,
    pub(crate) tags: Vec<String>,
}

/// By this, prunes and publishers keep out of each other's way.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Pruning {
    /// Random, and new for each prune.
    pub(crate) run: String,
    /// Its last sign of life. None once it has ended.
    pub(crate) alive: Option<Timestamp>,
    /// Objects that no image needs.
    pub(crate) unneeded: BTreeMap<Name, Unneeded>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Unneeded {
    pub(crate) size: u64,
    pub(crate) since: Timestamp,
}
