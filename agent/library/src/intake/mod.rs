//! Finds out what a user has named, and takes it in the way that suits it.

mod add;
mod directory;
mod earlier;
mod trim;

use std::{
    fs::File,
    io::{self, BufReader, IsTerminal},
    path::{Path, PathBuf},
    sync::Arc,
};

pub use add::Added;
use blockferry_disk as disk;
use blockferry_disk::{
    Content, Contents, Declared, Format, Input, Packing, Scope, Trim, identify, layer,
    unpack::{Stream, Told, Unpacked, no_archive, unpack},
};
use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    ids::ImageId,
    image::Description,
};
use earlier::as_named;

use crate::{
    added_paths::{AddedPath, AddedPaths},
    checks::Checks,
    directory::Directory,
    manifest::Manifests,
    publication::Publication,
    records::{Files, Records},
    scan::{
        Scanned,
        reading::{Reading, read_disk, while_unchanged},
    },
};

pub const STANDARD_INPUT: &str = "standard input";

pub struct Addition {
    /// `-` is standard input.
    pub path: PathBuf,
    /// A file to read in place of the path, as standard input is read, and what to call it.
    pub download: Option<(PathBuf, String)>,
    /// If not given, whatever the path was last declared to be.
    pub declared: Option<Declared>,
    /// Which of an archive's files is the disk.
    pub member: Option<PathBuf>,
    /// Where backing files may lie, besides the image's own directory.
    pub allowed: Vec<PathBuf>,
    pub description: Description,
    pub copy: bool,
    /// Leave out what the guest has freed. The image is then always the library's own copy.
    pub trim: bool,
    /// Anything else is then a mistake.
    pub must_be_layer: bool,
}

pub enum Taken {
    Image {
        added: Added,
        /// Just now, or earlier for the same path.
        declared: Declared,
    },
    /// It waits for its parent, which only the caller can find.
    Layer(Box<Layer>),
}

/// Its header has been read. The file may have no name any more.
pub type Layer = layer::Reader<BufReader<File>>;

/// Takes users' disks in.
pub struct Intake {
    pub(crate) directory: Arc<Directory>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
    pub(crate) publication: Arc<Publication>,
    pub(crate) checks: Arc<Checks>,
    pub(crate) added_paths: Arc<AddedPaths>,
}

impl Intake {
    pub fn add(&self, mut addition: Addition, scanned: &Scanned) -> Result<Taken> {
        for directory in &mut addition.allowed {
            *directory = directory.canonicalize().on("read", directory)?;
        }
        if let Some((file, name)) = addition.download.take() {
            return self.add_stream(Stream::of(&Input::open(&file)?.at(name)), addition, scanned);
        }
        if addition.path == Path::new("-") {
            if io::stdin().is_terminal() {
                return Err(Kind::Usage.because("- reads a disk from standard input; pipe one in"));
            }
            return self.add_stream(Stream::new(io::stdin().lock(), STANDARD_INPUT), addition, scanned);
        }
        let input = Input::named(&addition.path)?;
        // Even if it looks unchanged: what was written may not have reached it.
        input.ensure_idle()?;
        let earlier = self.added_paths.get(&input.path, addition.declared)?;
        let content = identify(&input, earlier.declared)?;
        // A raw disk names no other file.
        let input =
            if content == Content::Disk(Format::Raw) { input } else { as_named(input, &addition.path) };
        match content {
            Content::Packed(_) => self.add_packed(input, content, earlier, addition, scanned),
            _ if addition.member.is_some() => Err(no_archive(&input.name())),
            Content::Layer => open_layer(input),
            Content::Disk(format) => {
                addition.expect_no_layer(&input)?;
                let form = self.form_of(&input, format, addition.allowed)?;
                if addition.trim {
                    let added = self.add_trimmed(input, &form, earlier, addition.description, scanned)?;
                    return Ok(Taken::Image { added, declared: earlier.declared });
                }
                let may_have_copy = addition.copy && form.parts.is_empty();
                let added = match self.image_made_from(&input, content, &earlier)?.filter(|_| may_have_copy) {
                    Some(image) => self.add_again(image, addition.description)?,
                    None => {
                        self.added_paths.remember(&input.path, earlier)?;
                        self.add_disk(input, form, addition.description, addition.copy, scanned)?
                    }
                };
                Ok(Taken::Image { added, declared: earlier.declared })
            }
        }
    }

    /// Takes in bytes that have no path. `addition` has its directories canonical.
    fn add_stream(&self, stream: Stream, addition: Addition, scanned: &Scanned) -> Result<Taken> {
        let (declared, place) = (addition.declared.unwrap_or_default(), PathBuf::from(stream.name()));
        let told = Told { declared, member: addition.member.as_deref() };
        let scope = Scope::around(None, &addition.allowed);
        let unpacked = unpack(stream, &place, told, scope, &self.directory.images())?;
        Ok(self.add_unpacked(unpacked, declared, addition, scanned)?.0)
    }

    fn add_packed(
        &self,
        input: Input,
        content: Content,
        earlier: AddedPath,
        addition: Addition,
        scanned: &Scanned,
    ) -> Result<Taken> {
        // Only one disk is remembered for an archive: the one that it gives without `--member`.
        let (declared, is_unasked, trim) = (earlier.declared, addition.member.is_none(), addition.trim);
        let known = match trim {
            true => self.image_trimmed_from(&input, &earlier)?,
            false => self.image_made_from(&input, content, &earlier)?,
        };
        if let Some(image) = known.filter(|_| is_unasked) {
            addition.expect_no_layer(&input)?;
            let added = self.add_again(image, addition.description)?;
            return Ok(Taken::Image { added, declared });
        }
        let told = Told { declared, member: addition.member.as_deref() };
        let scope = Scope::around(Some(&input), &addition.allowed);
        let read = || unpack(Stream::of(&input), &input.place, told, scope, &self.directory.images());
        let Reading { result: mut unpacked, stamp, writers } =
            while_unchanged(|| input.stamp(), &input.path, &[], read)?;
        let at_rest = writers.are_ruled_out();
        unpacked.warnings.extend(writers.warnings);
        let (taken, stood_alone) = self.add_unpacked(unpacked, declared, addition, scanned)?;
        let image = match &taken {
            // A file that gave warnings is not remembered, so that the next `add` unpacks it and warns again.
            Taken::Image { added, .. } if stood_alone && is_unasked && added.warnings.is_empty() => {
                Some(added.image)
            }
            _ => None,
        };
        let now = match trim {
            true => AddedPath { trimmed: image.filter(|_| at_rest).map(|image| (stamp, image)), ..earlier },
            false => AddedPath {
                unpacked: image.map(|image| (disk::packed_stamp(stamp), image)),
                at_rest,
                ..earlier
            },
        };
        self.added_paths.remember(&input.path, now).map(|()| taken)
    }

    /// Also says whether the image came from nothing but what was unpacked.
    fn add_unpacked(
        &self,
        unpacked: Unpacked,
        declared: Declared,
        addition: Addition,
        scanned: &Scanned,
    ) -> Result<(Taken, bool)> {
        let Unpacked { input, file, declared: inner, scope, parts, mut warnings } = unpacked;
        let format = match identify(&input, inner)? {
            Content::Disk(format) => format,
            Content::Layer => return Ok((open_layer(input)?, false)),
            Content::Packed(Packing::Tar | Packing::Zip) => {
                return Err(input.refused("an archive within an archive; unpack the outer one first"));
            }
            Content::Packed(_) => return Err(declared.mismatch(&input.name())),
        };
        addition.expect_no_layer(&input)?;
        let name = input.name();
        let (raw, stood_alone) = if format == Format::Raw {
            if addition.trim {
                warnings.extend(trim::in_place(&file)?.warnings(&name));
            }
            (file, true)
        } else {
            let (path, disk) = (input.path.clone(), disk::admit(input, format, &scope)?);
            let stood_alone = disk.parts().iter().all(|read| parts.iter().any(|part| part.path() == read));
            let copy = || {
                let trim = if addition.trim { Trim::of(&*disk)? } else { Trim::default() };
                warnings.extend(trim.warnings(&name));
                self.copy_in(&*disk, &trim)
            };
            let copy = read_disk(&*disk, &path, copy)?.result;
            drop((disk, file, parts));
            (copy, stood_alone)
        };
        let added = self.add_own(raw, addition.description, None, scanned)?;
        Ok((Taken::Image { added: Added { warnings, ..added }, declared }, stood_alone))
    }

    /// Makes the image that a layer describes. `fill` writes it into an empty file.
    pub fn add_layer(
        &self,
        mut layer: Layer,
        fill: impl FnOnce(&mut Layer, &File, &Path) -> Result<()>,
        description: Description,
        trim: bool,
        scanned: &Scanned,
    ) -> Result<Added> {
        let file = durable::temporary(&self.directory.images(), 0o666)?;
        fill(&mut layer, file.as_file(), file.path())?;
        let sealed = layer.header.seal.map(|seal| {
            (seal, disk::damaged(&layer.name, "what it makes does not have the seal in its header"))
        });
        if trim {
            return self.add_own_trimmed(file, &layer.name, description, sealed, scanned);
        }
        self.add_own(file, description, sealed, scanned)
    }

    /// The partitions and file systems of an image that has a file here.
    pub fn contents(&self, image: ImageId) -> Result<Contents> {
        let record = self.records.get(image)?.ok_or_else(|| self.directory.not_held(image))?;
        let file = self.files.sound_file(&record).or_else(|| record.files.iter().rfind(|file| !file.spoiled));
        let file = file.ok_or_else(|| self.directory.not_held(image))?;
        Contents::of(&*disk::open(&self.files.locate(file), &file.form)?)
    }
}

impl Addition {
    fn expect_no_layer(&self, input: &Input) -> Result<()> {
        if self.must_be_layer {
            return Err(Kind::Usage.because(format!("{} is no layer; leave out --parent", input.name())));
        }
        Ok(())
    }
}

fn open_layer(input: Input) -> Result<Taken> {
    let name = input.name();
    Ok(Taken::Layer(layer::Reader::new(BufReader::new(input.file), name)?.into()))
}
