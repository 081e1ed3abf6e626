//! Reads blocks from the images of a library, whether each is a file or staged.

use std::{collections::HashMap, fs::File, path::Path, sync::Arc};

use blockferry_model::{
    block::{BLOCK, Buffer, Extent, Position},
    failure::{Kind, OnFile, Result},
    holding::Holding,
    ids::ImageId,
    runs::{Place, Run, Runs},
};
use uuid::Uuid;

use super::{
    Folder, Library, Lock, Purpose, Record, Stored,
    open_file::{OpenFile, Recent, Seat},
    stored,
};
use crate::disk::Form;

/// Says in which file, and where, each block of an image lies.
pub(crate) type Recipe = Runs<Place<Stored>>;

/// Open holders. None of them can be removed while this, or a clone of it, lives.
#[derive(Clone, Default)]
pub(crate) struct Holders {
    files: HashMap<Stored, Arc<OpenFile>>,
    recipes: HashMap<ImageId, (Uuid, Arc<Recipe>)>,
    leases: Vec<Arc<(Lock, Seat)>>,
    /// Stands in for the leases that could not be taken.
    lease_on_everything: Option<Arc<Lock>>,
    recent: Arc<Recent>,
    /// See [`Self::for_sending`].
    watched: bool,
}

impl Holders {
    /// A read of a user's file is given up if it hangs, which costs each a change of thread.
    pub(crate) fn open(library: &Library, images: impl IntoIterator<Item = ImageId>) -> Result<Self> {
        Self::default().with(library, images)
    }

    /// A source writes nothing, so it can leave a thread that hangs behind. It must watch for that itself.
    pub(crate) fn for_sending(library: &Library, images: impl IntoIterator<Item = ImageId>) -> Result<Self> {
        Self { watched: true, ..Self::default() }.with(library, images)
    }

    fn with(mut self, library: &Library, images: impl IntoIterator<Item = ImageId>) -> Result<Self> {
        let removal = library.lock_shared(Purpose::Removal)?;
        images.into_iter().try_for_each(|image| self.add(library, image, &removal)).map(|()| self)
    }

    pub(crate) fn has_file_at(&self, path: &Path) -> bool {
        self.files.values().any(|file| *file.path == *path)
    }

    pub(crate) fn add(&mut self, library: &Library, image: ImageId, removal: &Lock) -> Result<()> {
        if self.has(image) {
            return Ok(());
        }
        let record = library.record(image)?.ok_or_else(|| library.not_held(image))?;
        let available = matches!(library.holding_of(&record), Holding::Available { .. });
        let Some(staging) = record.staging.as_ref().filter(|_| !available) else {
            return self.add_file(library, image, &record, removal);
        };
        for &needed in &staging.needs {
            match needed {
                _ if self.files.contains_key(&needed) => {}
                Stored::Image(other) => {
                    let record = library.record(other)?.ok_or_else(|| library.not_held(other))?;
                    self.add_file(library, other, &record, removal)?;
                }
                Stored::ClusterImage(id) => {
                    let file =
                        OpenFile::new(library.path(Folder::Clusters, id), Form::default(), None, false)?;
                    self.files.insert(needed, file.into());
                    self.lease(library, needed, removal)?;
                }
            }
        }
        let path = library.path(Folder::Recipes, staging.recipe);
        let recipe = stored::read_packed(&path)?.ok_or(std::io::ErrorKind::NotFound).on("read", &path)?;
        self.lease(library, Stored::Image(image), removal)?;
        self.recipes.insert(image, (staging.recipe, Arc::new(recipe)));
        Ok(())
    }

    fn add_file(&mut self, library: &Library, image: ImageId, record: &Record, removal: &Lock) -> Result<()> {
        let file =
            library.sound_file(record).or(record.files.first()).ok_or_else(|| library.not_held(image))?;
        let wary = !file.is_owned() && !self.watched;
        let opened = OpenFile::new(library.locate(file), file.form.clone(), file.stamp, wary)?;
        self.lease(library, Stored::Image(image), removal)?;
        self.files.insert(Stored::Image(image), opened.into());
        Ok(())
    }

    fn lease(&mut self, library: &Library, file: Stored, removal: &Lock) -> Result<()> {
        if self.lease_on_everything.is_none() {
            match library.lease_under(file, removal) {
                Some(lease) => self.leases.push(lease.into()),
                None => self.lease_on_everything = Some(library.lock_shared(Purpose::Everything)?.into()),
            }
        }
        Ok(())
    }

    pub(crate) fn has(&self, image: ImageId) -> bool {
        self.recipes.contains_key(&image) || self.files.contains_key(&Stored::Image(image))
    }

    /// Follows runs of images, through the recipes of those that are staged, to runs of files.
    pub(crate) fn resolve(&self, runs: impl IntoIterator<Item = Run<Place>>) -> Result<Recipe> {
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

    /// The recipe that reads these parts of one image.
    pub(crate) fn recipe(&self, image: ImageId, extents: impl IntoIterator<Item = Extent>) -> Result<Recipe> {
        self.resolve(
            extents.into_iter().map(|extent| Run::new(extent, Place { file: image, position: extent.start })),
        )
    }

    pub(crate) fn staged_recipe(&self, image: ImageId) -> Option<Arc<Recipe>> {
        self.recipes.get(&image).map(|recipe| recipe.1.clone())
    }

    /// Fills in the blocks of `extent` that `recipe` has. The buffer begins where the extent does.
    pub(crate) fn read(&self, recipe: &Recipe, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        recipe.within(extent).try_for_each(|run| {
            let disk = self.files[&run.from.file].disk(&self.recent)?;
            fill(&run, extent.start, buffer, |part| disk.read(run.from.position, part))
        })
    }

    /// Starts to read the blocks of `extent` that `recipe` has, without waiting for them.
    pub(crate) fn prefetch(&self, recipe: &Recipe, extent: Extent) {
        for run in recipe.within(extent) {
            if let Some(disk) = self.files[&run.from.file].seated() {
                disk.prefetch(run.from.position.extent(run.distinct()));
            }
        }
    }

    pub(crate) fn read_new(&self, recipe: &Recipe, extent: Extent) -> Result<Buffer> {
        let mut buffer = Buffer::zeroed(extent.buffer_len());
        self.read(recipe, extent, &mut buffer)?;
        Ok(buffer)
    }

    pub(crate) fn raw_file(&self, file: Stored) -> Option<&File> {
        self.files.get(&file)?.seated()?.raw_file()
    }

    pub(crate) fn path(&self, file: Stored) -> Option<&Path> {
        self.files.get(&file).map(|file| &*file.path)
    }

    /// The images whose own files are open, and where those are.
    pub(crate) fn image_files(&self) -> impl Iterator<Item = (ImageId, &Path)> {
        self.files.iter().filter_map(|(name, file)| match name {
            Stored::Image(image) => Some((*image, &*file.path)),
            Stored::ClusterImage(_) => None,
        })
    }

    /// Which of a staged image's recipes is being read.
    pub(super) fn recipe_id(&self, image: ImageId) -> Option<Uuid> {
        self.recipes.get(&image).map(|recipe| recipe.0)
    }

    /// Fails if a file that `recipe` reads for `extent` is not as its record has it.
    pub(crate) fn ensure_unchanged(&self, recipe: &Recipe, extent: Extent) -> Result<()> {
        for name in recipe.within(extent).collect::<Recipe>().files() {
            let file = &self.files[&name];
            if file.stamp.is_some() && file.stamp != Some(file.disk(&self.recent)?.stamp()?) {
                let path = file.path.display();
                return Err(Kind::Verification.because(format!(
                    "{path} changed while it was being sent; push it again once nothing writes to it"
                )));
            }
        }
        Ok(())
    }
}

/// Has `read` fill a run's part of a buffer that begins at `origin`, reading a repeated block once.
pub(super) fn fill<O: blockferry_model::runs::Origin>(
    run: &Run<O>,
    origin: Position,
    buffer: &mut [u8],
    read: impl FnOnce(&mut [u8]) -> Result<()>,
) -> Result<()> {
    let (distinct, copies) =
        buffer[run.extent().in_buffer(origin)].split_at_mut(run.distinct() as usize * BLOCK);
    read(distinct)?;
    copies.chunks_exact_mut(BLOCK).for_each(|copy| copy.copy_from_slice(distinct));
    Ok(())
}

/// What a recipe makes of some holders.
pub(crate) struct Cooked<'a>(pub(crate) &'a Holders, pub(crate) &'a Recipe);

impl blockferry_model::block::Blocks for Cooked<'_> {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.0.read(self.1, extent, buffer)
    }
}
