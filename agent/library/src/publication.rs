//! Makes verified data part of the library.

use std::{fs::File, os::unix::fs::PermissionsExt, path::Path, sync::Arc};

use blockferry_disk::{self as disk, Form, Format, Stamp};
use blockferry_host::{durable, fault};
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    ids::ImageId,
    image::Description,
    time::Timestamp,
};
use tempfile::NamedTempFile;
use uuid::Uuid;

use crate::{
    directory::{Directory, Folder, image_name, keep_readable},
    holders::Holders,
    manifest::NewManifest,
    partials::Target,
    records::{Editor, Files, ImageFile, Recipe, Record, Records, Staging, directory_of},
    scan::{Scanned, reading::read_disk, reads_as, scan},
};

/// Takes verified files and recipes into the records, in the order that `docs/design.md` gives.
pub struct Publication {
    pub(crate) directory: Arc<Directory>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
}

/// A file of the library's own, as an overlay names it.
pub struct Base {
    pub image: ImageId,
    pub name: String,
    pub format: Format,
    /// How many files lie under it.
    pub depth: usize,
}

impl Publication {
    /// Gives a verified image file its final name, read-only.
    pub fn image(
        &self,
        target: &Target,
        size: u64,
        manifest: NewManifest,
        description: Description,
    ) -> Result<()> {
        target.file.set_len(size).on("write", &target.path)?;
        self.adopt(&target.file, &target.path, manifest, description)
    }

    pub(crate) fn adopt(
        &self,
        file: &File,
        from: &Path,
        manifest: NewManifest,
        description: Description,
    ) -> Result<()> {
        self.freeze(file, from, |file| self.keep_image_readable(file))?;
        self.name(file, from, Form::default(), (manifest.image, Some(manifest)), description)
    }

    /// Where a qcow2 file is written before it is given to [`Self::qcow2`].
    pub fn draft(&self) -> Result<NamedTempFile> {
        durable::temporary(&self.directory.images(), 0o666)
    }

    /// Gives a qcow2 file its name, once qemu has read the very image from it, holes and all.
    pub fn qcow2(&self, mut draft: NamedTempFile, image: ImageId, description: Description) -> Result<()> {
        let (file, from) = (draft.as_file(), draft.path());
        self.freeze(file, from, |file| self.keep_image_readable(file))?;
        let form = Form { format: Format::Qcow2, ..Form::default() };
        let disk = disk::open(from, &form)?;
        // The manifest may be larger than the file, so it is not written again.
        let prove = || match self.records.manifests.is_whole(image) {
            true => Ok((reads_as(&*disk, image)?, None)),
            false => scan(&*disk, &self.directory.folder(Folder::Manifests), &Scanned::default())
                .map(|manifest| (manifest.image == image, Some(manifest))),
        };
        let (is_the_image, manifest) = read_disk(&*disk, from, prove)?.result;
        if !is_the_image {
            return Err(Kind::Verification.because(format!(
                "the qcow2 file of {image} reads as another image; run `agent verify`, and try again"
            )));
        }
        self.name(file, from, Form { parts: disk.parts().into(), ..form }, (image, manifest), description)?;
        draft.disable_cleanup(true);
        Ok(())
    }

    /// An image has one file of the library's own, so this takes the place of any other.
    fn name(
        &self,
        file: &File,
        from: &Path,
        form: Form,
        (image, manifest): (ImageId, Option<NewManifest>),
        description: Description,
    ) -> Result<()> {
        let records = self.records.edit()?;
        let mut record = records.get_or_new(image)?;
        match manifest {
            Some(manifest) => records.keep_manifest(manifest)?,
            None => drop(self.records.manifests.open(image)?),
        }
        record.description.merge(description)?;
        (record.added, record.handed_over) = (Timestamp::now(), false);

        let (raw, qcow2) = (self.directory.image_path(image), self.directory.qcow2_path(image));
        let (path, other) = if form.format == Format::Raw { (raw, qcow2) } else { (qcow2, raw) };
        durable::remove("publish.replace", &other)?;
        // Renaming changes the stamp, so the record is written twice. A crash in between leaves a suspect
        // file, which one reading clears, rather than a file that nothing names.
        record.files.retain(|file| !file.is_owned());
        let own = ImageFile {
            path: image_name(image).with_extension(path.extension().unwrap_or_default()),
            form,
            stamp: None,
            spoiled: false,
            directory: directory_of(&path),
            at_rest: true,
            writes: None,
        };
        record.files.insert(0, own);
        records.put("publish.intent", image, &record)?;
        durable::rename("publish.rename", from, &path)?;
        let (stamp, own) = (Stamp::from(&file.metadata().on("read", &path)?), &mut record.files[0]);
        stamp.settle();
        (own.stamp, own.writes) =
            (Some(stamp.with_files(&own.form.parts)?), Stamp::writes_to(&path, &own.form.parts));
        record.staging = None;
        records.put("publish.record", image, &record)
    }

    /// The library's own files on which an overlay for `image` may rest, the newest first.
    pub fn bases_for(&self, image: ImageId) -> Result<Vec<Base>> {
        let (mut records, images) =
            (Vec::from_iter(self.records.inventory()?.records), self.directory.images());
        records.sort_by_key(|(_, record)| std::cmp::Reverse(record.added));
        // qemu counts a relative name from the path that it was given, which may be a tag's.
        let folder =
            if images.is_symlink() { images.canonicalize().on("read", &images)? } else { "../images".into() };
        let base = |(other, record): (ImageId, Arc<Record>)| {
            let file = record.files.iter().find(|file| file.is_owned() && self.files.is_sound(file))?;
            let rests_on_it = file
                .form
                .parts
                .iter()
                .any(|part| part.file_stem().is_some_and(|stem| *stem == *image.to_string()));
            let name = folder.join(file.path.file_name()?).to_str()?.into();
            (other != image && !rests_on_it).then_some(Base {
                image: other,
                name,
                format: file.form.format,
                depth: file.form.parts.len(),
            })
        };
        Ok(records.into_iter().filter_map(base).collect())
    }

    /// Records that a verified recipe gives the image.
    pub fn staged(
        &self,
        target: &Target,
        recipe: &Recipe,
        manifest: NewManifest,
        description: Description,
    ) -> Result<()> {
        self.freeze(&target.file, &target.path, |_| ())?;
        let (image, records) = (manifest.image, self.records.edit()?);
        let mut record = records.get_or_new(image)?;
        records.keep_manifest(manifest)?;
        record.description.merge(description)?;
        (record.added, record.staging) = (Timestamp::now(), Some(self.keep_recipe(recipe, &records)?));
        records.put("stage.record", image, &record)
    }

    /// Gives a staged image another verified recipe, if it still has the one that `holders` read.
    pub fn restage(&self, image: ImageId, holders: &Holders, target: &Target, recipe: &Recipe) -> Result<()> {
        self.freeze(&target.file, &target.path, |_| ())?;
        durable::sync_directory(durable::parent(&target.path))?;
        let records = self.records.edit()?;
        let unchanged = |staging: &Staging| Some(staging.recipe) == holders.recipe_id(image);
        let Some(mut record) =
            self.records.get(image)?.filter(|record| record.staging.as_ref().is_some_and(unchanged))
        else {
            return Ok(());
        };
        record.staging = Some(self.keep_recipe(recipe, &records)?);
        records.put("rescue.record", image, &record)
    }

    pub fn unstage(&self, image: ImageId) -> Result<()> {
        self.records.update(image, |record| {
            record.staging = None;
            Ok(())
        })
    }

    fn keep_recipe(&self, recipe: &Recipe, _records: &Editor) -> Result<Staging> {
        let id = Uuid::new_v4();
        self.directory.write_packed("stage.recipe", &self.directory.path(Folder::Recipes, id), recipe)?;
        Ok(Staging { recipe: id, needs: recipe.files(), spoiled: false })
    }

    /// Makes a file the library's, read-only and durable. `finish` may change its metadata before the sync.
    fn freeze(&self, file: &File, path: &Path, finish: impl FnOnce(&File)) -> Result<()> {
        self.directory.ownership.give(file);
        let mode = file.metadata().on("read", path)?.permissions().mode();
        file.set_permissions(PermissionsExt::from_mode(mode & !0o222)).on("write", path)?;
        finish(file);
        fault::point("publish.sync").and_then(|()| durable::sync(file)).on("sync", path)
    }

    fn keep_image_readable(&self, image: &File) {
        if let Err(error) =
            self.directory.images().metadata().and_then(|images| keep_readable(image, &images))
        {
            tracing::debug!("an image will be unreadable if it is given to another owner: {error}");
        }
    }

    /// Makes sure that an image from an earlier release stays readable if libvirt gives it another owner. That changes
    /// its stamp, so its record gets the new one.
    pub fn protect_from_new_owners(&self, image: ImageId) -> Result<()> {
        let (records, path) = (self.records.edit()?, self.directory.image_path(image));
        let Some(mut record) = self.records.get(image)? else { return Ok(()) };
        let Some(own) =
            record.files.iter_mut().find(|file| file.path == image_name(image) && self.files.is_sound(file))
        else {
            return Ok(());
        };
        let file = File::open(&path).on("read", &path)?;
        self.keep_image_readable(&file);
        let stamp = Stamp::from(&file.metadata().on("read", &path)?);
        if !own.stamp.is_some_and(|before| stamp != before && stamp.shows_no_write_since(before)) {
            return Ok(());
        }
        stamp.settle();
        (own.stamp, own.directory) = (Some(stamp), directory_of(&path));
        records.put("record.update", image, &record)
    }
}
