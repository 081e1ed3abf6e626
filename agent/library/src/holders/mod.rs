//! Reads blocks from the images of a library, whether each is a file or staged.

mod lender;
mod open_file;

use std::{collections::BTreeMap, fs::File, path::Path, sync::Arc};

use blockferry_model::{
    block::{BLOCK, Blocks, Extent, Position},
    failure::{Kind, Result},
    ids::ImageId,
    manifest::Span,
    runs::{Place, Run, Runs},
};
pub use lender::Lender;
use open_file::{OpenFile, Recent};
use uuid::Uuid;

use crate::{
    locks::Lock,
    records::{Recipe, Stored},
    seat::Seat,
};

/// Open holders. None of them can be removed while this, or a clone of it, lives.
#[derive(Clone, Default)]
pub struct Holders {
    files: BTreeMap<Stored, Arc<OpenFile>>,
    recipes: BTreeMap<ImageId, (Uuid, Arc<Recipe>)>,
    leases: Vec<Arc<(Lock, Seat)>>,
    /// Stands in for the leases that could not be taken.
    lease_on_everything: Option<Arc<Lock>>,
    recent: Arc<Recent>,
    /// See [`Lender::gather_for_sending`].
    watched: bool,
}

impl Holders {
    pub fn has_file_at(&self, path: &Path) -> bool {
        self.files.values().any(|file| *file.path == *path)
    }

    pub fn has(&self, image: ImageId) -> bool {
        self.recipes.contains_key(&image) || self.files.contains_key(&Stored::Image(image))
    }

    /// Follows runs of images, through the recipes of those that are staged, to runs of files.
    pub fn resolve(&self, runs: impl IntoIterator<Item = Run<Place>>) -> Result<Recipe> {
        let mut resolved = Recipe::default();
        for run in runs {
            let Place { file: image, position } = run.from;
            let extent = position.extent(run.distinct());
            match self.recipes.get(&image) {
                None if self.has(image) => {
                    resolved.push(run.with_origin(Place { file: Stored::Image(image), position }))
                }
                Some((_, recipe)) if recipe.covers(extent) => {
                    for part in recipe.within(extent) {
                        let next = run.redirected(part.at - position, part.blocks, part.from);
                        resolved.push(Run { repeats: run.repeats || part.repeats, ..next });
                    }
                }
                _ => {
                    return Err(Kind::Denied
                        .because(format!("blocks of {image} were asked for that are not on offer")));
                }
            }
        }
        Ok(resolved)
    }

    pub fn gather(&self, runs: &Runs) -> Result<Gathered> {
        Ok(Gathered { recipe: self.resolve(runs.iter().copied())?.into(), holders: self.clone() })
    }

    /// These spans of one image, each at its own position.
    pub fn spans_of<'a>(
        &self,
        image: ImageId,
        spans: impl IntoIterator<Item = &'a Span>,
    ) -> Result<Gathered> {
        self.gather(&Runs::in_place(image, spans.into_iter().map(|span| span.extent)))
    }

    /// Any block of one image, by its position.
    pub fn whole(&self, image: ImageId) -> Result<Whole> {
        Ok(Whole(match self.staged_recipe(image) {
            Some(recipe) => Gathered { holders: self.clone(), recipe },
            None => self.gather(&Runs::in_place(image, [Extent::ALL]))?,
        }))
    }

    pub fn staged_recipe(&self, image: ImageId) -> Option<Arc<Recipe>> {
        self.recipes.get(&image).map(|recipe| recipe.1.clone())
    }

    /// Fills in the blocks of `extent` that `recipe` has. The buffer begins where the extent does.
    pub fn read(&self, recipe: &Recipe, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        recipe.within(extent).try_for_each(|run| {
            let disk = self.files[&run.from.file].disk(&self.recent)?;
            fill(&run, extent.start, buffer, |part| disk.read(run.from.position, part))
        })
    }

    /// Starts to read the blocks of `extent` that `recipe` has, without waiting for them.
    pub fn prefetch(&self, recipe: &Recipe, extent: Extent) {
        for run in recipe.within(extent) {
            if let Some(disk) = self.files[&run.from.file].seated() {
                disk.prefetch(run.from.position.extent(run.distinct()));
            }
        }
    }

    pub fn raw_file(&self, file: Stored) -> Option<&File> {
        self.files.get(&file)?.seated()?.raw_file()
    }

    pub fn path(&self, file: Stored) -> Option<&Path> {
        self.files.get(&file).map(|file| &*file.path)
    }

    /// The images whose own files are open, and where those are.
    pub fn image_files(&self) -> impl Iterator<Item = (ImageId, &Path)> {
        self.files.iter().filter_map(|(name, file)| match name {
            Stored::Image(image) => Some((*image, &*file.path)),
            Stored::ClusterImage(_) => None,
        })
    }

    /// Which of a staged image's recipes is being read.
    pub(crate) fn recipe_id(&self, image: ImageId) -> Option<Uuid> {
        self.recipes.get(&image).map(|recipe| recipe.0)
    }
}

/// Holders, and the recipe that puts their blocks in some order. Blocks that it does not have are left as they are.
#[derive(Clone, Default)]
pub struct Gathered {
    pub holders: Holders,
    pub recipe: Arc<Recipe>,
}

impl Blocks for Gathered {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.holders.read(&self.recipe, extent, buffer)
    }

    fn prefetch(&self, extent: Extent) {
        self.holders.prefetch(&self.recipe, extent);
    }
}

impl Gathered {
    /// From the first position to the recipe's end.
    pub fn extent(&self) -> Extent {
        (Position(0)..self.recipe.end()).into()
    }

    /// Fails if a file that is read for `extent` is not as its record has it.
    pub fn ensure_unchanged(&self, extent: Extent) -> Result<()> {
        for name in self.recipe.within(extent).collect::<Recipe>().files() {
            let file = &self.holders.files[&name];
            if file.stamp.is_some() && file.stamp != Some(file.disk(&self.holders.recent)?.stamp()?) {
                let path = file.path.display();
                return Err(Kind::Verification.because(format!(
                    "{path} changed while it was being sent; push it again once nothing writes to it"
                )));
            }
        }
        Ok(())
    }
}

/// An image with its holes, and with zeros past its end.
#[derive(Clone)]
pub struct Whole(Gathered);

impl Whole {
    pub fn into_inner(self) -> Gathered {
        self.0
    }
}

impl Blocks for Whole {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        if !self.0.recipe.covers(extent) {
            buffer.fill(0);
        }
        self.0.read(extent, buffer)
    }

    fn prefetch(&self, extent: Extent) {
        self.0.prefetch(extent);
    }
}

/// Has `read` fill a run's part of a buffer that begins at `base`, reading a repeated block once.
pub(crate) fn fill<O: blockferry_model::runs::Origin>(
    run: &Run<O>,
    base: Position,
    buffer: &mut [u8],
    read: impl FnOnce(&mut [u8]) -> Result<()>,
) -> Result<()> {
    let (distinct, copies) =
        buffer[run.extent().in_buffer(base)].split_at_mut(run.distinct() as usize * BLOCK);
    read(distinct)?;
    copies.chunks_exact_mut(BLOCK).for_each(|copy| copy.copy_from_slice(distinct));
    Ok(())
}
