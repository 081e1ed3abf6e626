//! What an earlier `add` of a path left behind, and whether it still answers for the file.

use std::path::PathBuf;

use blockferry_disk as disk;
use blockferry_disk::{Content, Form, Format, Input, Scope};
use blockferry_host::durable::parent;
use blockferry_model::{failure::Result, ids::ImageId};

use crate::{added_paths::AddedPath, intake::Intake, records::ImageFile};

impl Intake {
    /// The library's own image that this very file was unpacked or copied to.
    pub(crate) fn image_made_from(
        &self,
        input: &Input,
        content: Content,
        earlier: &AddedPath,
    ) -> Result<Option<ImageId>> {
        let stamp = match content {
            Content::Packed(_) => disk::packed_stamp(input.stamp()?),
            _ => input.stamp()?,
        };
        let Some((_, image)) =
            earlier.unpacked.filter(|unpacked| unpacked.0 == stamp && earlier.at_rest && !input.is_device)
        else {
            return Ok(None);
        };
        let Ok(manifest) = self.manifests.open(image) else { return Ok(None) };
        // The first release copied some fixed VHDs as raw disks, footer and all.
        let fixed = if content == Content::Disk(Format::Vhd) { disk::fixed_vhd_size(input)? } else { None };
        if fixed.is_some() && fixed != manifest.size_and_data().ok().map(|(size, _)| size) {
            return Ok(None);
        }
        self.if_owned(image)
    }

    /// The library's own image that this very file was trimmed to.
    pub(crate) fn image_trimmed_from(&self, input: &Input, earlier: &AddedPath) -> Result<Option<ImageId>> {
        match earlier.trimmed {
            Some((stamp, image))
                if stamp == input.stamp()? && !input.is_device && self.manifests.open(image).is_ok() =>
            {
                self.if_owned(image)
            }
            _ => Ok(None),
        }
    }

    fn if_owned(&self, image: ImageId) -> Result<Option<ImageId>> {
        Ok(self.records.get(image)?.filter(|record| self.files.has_own_file(record)).map(|_| image))
    }

    /// How to read `input`. Its headers are looked at even if it is known and unchanged: it may have been taken
    /// in under other rules, and a name in it means another file from another link or working directory.
    pub(crate) fn form_of(&self, input: &Input, format: Format, allowed: Vec<PathBuf>) -> Result<Form> {
        if !matches!(format, Format::Qcow2 | Format::Vmdk) {
            return Ok(Form { format, allowed, ..Form::default() });
        }
        let is_this_file =
            |file: &ImageFile| self.files.locate(file) == input.path && self.files.is_sound(file);
        let records = self.records.inventory()?.records;
        let known = records
            .iter()
            .find_map(|(image, record)| Some((*image, record.files.iter().find(|file| is_this_file(file))?)));
        // What was allowed before need not be allowed again while nothing has changed.
        let allowed_before = known.iter().flat_map(|(_, file)| &file.form.allowed);
        let scope =
            Scope::around(Some(input), &Vec::from_iter(allowed.iter().chain(allowed_before).cloned()));
        let parts: Vec<_> =
            disk::all_parts(input, format, &scope)?.into_iter().map(|part| part.path).collect();
        let targets = |parts: &[PathBuf]| Vec::from_iter(parts.iter().map(|part| part.canonicalize().ok()));
        if let Some((image, _)) = known.filter(|(_, file)| targets(&file.form.parts) != targets(&parts)) {
            // Without its stamp, it is scanned again.
            self.records.update(image, |record| {
                record.files.iter_mut().filter(|file| is_this_file(file)).for_each(|file| file.stamp = None);
                Ok(())
            })?;
        }
        let link = Some(input.place.clone()).filter(|place| *place != input.path && !parts.is_empty());
        let added_from =
            std::env::current_dir().ok().filter(|here| parts.iter().any(|part| part.starts_with(here)));
        Ok(Form { format, parts, allowed, link, added_from })
    }
}

/// Puts `input` where the user named it, if that is a link in another directory: qemu counts names from there.
pub(crate) fn as_named(input: Input, named: &std::path::Path) -> Input {
    let directory = parent(named).canonicalize().ok().filter(|directory| directory != parent(&input.path));
    let link = directory.zip(named.file_name()).map(|(directory, name)| directory.join(name));
    match link.filter(|_| !input.is_device) {
        Some(link) => input.at(link),
        None => input,
    }
}
