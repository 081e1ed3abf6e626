//! Reads any part of an image that is here, whether or not the rest is.

use std::sync::Arc;

use blockferry_library::{Holders, Library, Lock, Target};
use blockferry_model::{
    block::{Blocks, Buffer, Extent},
    failure::{Failure, Kind, Result},
    ids::ImageId,
    manifest::Outline,
    runs::Runs,
    verified::{Miss, Reader, Recall},
};

use crate::assembly::{Assembly, Ingredients};

/// It gives nothing unverified. The images that it reads are spared by removal, and it claims none, so it outlasts a transfer.
pub struct View {
    outline: Arc<Outline>,
    recall: Recall,
    store: Store,
    _marks: Vec<Lock>,
}

enum Store {
    Held(blockferry_library::Whole, Holders),
    Arriving(Box<(Ingredients, Target)>),
}

impl View {
    /// Of an image that is available or staged.
    pub fn held(library: &Library, image: ImageId) -> Result<Self> {
        let (holders, outline) = (library.lender.open([image])?, library.manifests.open(image)?.outline()?);
        Self::new(library, outline, &holders, Store::Held(holders.whole(image)?, holders.clone()))
    }

    pub(crate) fn arriving(library: &Library, assembly: &Assembly) -> Result<Self> {
        let store = Store::Arriving((assembly.amended(), assembly.target.share()?).into());
        Self::new(library, assembly.outline.clone(), &assembly.ingredients.holders, store)
    }

    fn new(library: &Library, outline: Outline, holders: &Holders, store: Store) -> Result<Self> {
        let images = holders.image_files().map(|(image, _)| image).chain([outline.image()]);
        let marks = images
            .filter_map(|image| library.locks.mark_exported(image).transpose())
            .collect::<Result<_>>()?;
        Ok(Self { recall: Recall::of(&outline), outline: outline.into(), store, _marks: marks })
    }

    pub fn outline(&self) -> &Arc<Outline> {
        &self.outline
    }

    pub fn is_whole(&self) -> bool {
        matches!(self.store, Store::Held(..))
    }

    /// Whether any of these blocks were to come from elsewhere.
    pub fn awaits(&self, extent: Extent) -> bool {
        matches!(&self.store, Store::Arriving(parts) if parts.0.arriving.within(extent).next().is_some())
    }

    /// A span that has yet to arrive differs. It may block.
    pub fn read(&self, extent: Extent) -> Result<Buffer, Miss> {
        Reader::new(&self.outline, &self.store).recalling(&self.recall, extent)
    }

    /// The parts of `extent` that are not known to be zeros, in order.
    pub fn possible_data(&self, extent: Extent) -> impl Iterator<Item = Extent> {
        self.recall.possible_data(&self.outline, extent)
    }

    /// Has the library look into a miss in an image that it holds. The file that is to blame loses its status.
    pub fn blame(&self, library: &Library, miss: Miss) -> Failure {
        let (image, span) = match miss {
            Miss::Differs(span) => (self.outline.image(), span),
            Miss::Unchecked(failure) => return failure,
        };
        let blamed = match &self.store {
            Store::Held(_, holders) => {
                library.checks.blame(holders, Runs::in_place(image, [span]).iter().copied().collect()).ok()
            }
            Store::Arriving(_) => None,
        };
        let why = blamed.and_then(|mut blamed| blamed.pop()).map(|blamed| format!(": {}", blamed.failure));
        Kind::Verification.because(format!(
            "{image} fails verification at byte {}{}",
            span.start.offset(),
            why.unwrap_or_default()
        ))
    }
}

impl Blocks for Store {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        match self {
            Self::Held(whole, _) => whole.read(extent, buffer),
            Self::Arriving(parts) => parts.0.read_so_far(&parts.1, extent, buffer),
        }
    }
}
