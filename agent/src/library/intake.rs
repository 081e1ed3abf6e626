//! Finds out what a user has named, and takes it in the way that suits it.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, BufReader, IsTerminal},
    path::{Path, PathBuf},
};

use blockferry_common::{
    durable,
    failure::{Kind, OnFile, Result},
    image::Description,
};

use super::{Added, Folder, Library, origins::Origin};
use crate::{
    disk::{self, Content, Declared, Form, Format, Input, Scope, identify},
    layer,
    scan::Scanned,
    unpack::{Stream, Unpacked, unpack},
};

const STANDARD_INPUT: &str = "standard input";

pub(crate) struct Addition {
    /// `-` is standard input.
    pub(crate) path: PathBuf,
    /// If not given, whatever the path was last declared to be.
    pub(crate) declared: Option<Declared>,
    /// Where backing files may lie, besides the image's own directory.
    pub(crate) allowed: Vec<PathBuf>,
    pub(crate) description: Description,
    pub(crate) copy: bool,
    /// Anything else is then a mistake.
    pub(crate) must_be_layer: bool,
}

pub(crate) enum Taken {
    Image(Added),
    /// It waits for its parent, which only the caller can find.
    Layer(Box<Layer>),
}

/// Its header has been read. The file may have no name any more.
pub(crate) type Layer = layer::Reader<BufReader<File>>;

impl Library {
    pub(crate) fn add(&self, mut addition: Addition, scanned: &Scanned) -> Result<Taken> {
        for directory in &mut addition.allowed {
            *directory = directory.canonicalize().on("read", directory)?;
        }
        let images = self.folder(Folder::Images);
        if addition.path == Path::new("-") {
            if io::stdin().is_terminal() {
                return Err(Kind::Usage.because("- reads a disk from standard input; pipe one in"));
            }
            let (stream, declared) =
                (Stream::new(io::stdin().lock(), STANDARD_INPUT), addition.declared.unwrap_or_default());
            let unpacked = unpack(
                stream,
                STANDARD_INPUT.as_ref(),
                declared,
                Scope::around(None, &addition.allowed),
                &images,
            )?;
            return Ok(self.add_unpacked(unpacked, declared, addition, scanned)?.0);
        }

        let input = Input::named(&addition.path)?;
        let origin = self.origin(&input.path, addition.declared)?;
        let content = identify(&input, origin.declared)?;
        // The stamp of a disk that reads other files takes theirs in, so it never equals this one.
        let (stamp, in_place) = (input.stamp()?, matches!(content, Content::Disk(_)) && !addition.copy);
        if let Some((_, image)) = origin.unpacked.filter(|unpacked| unpacked.0 == stamp && !input.is_device)
            && !in_place
            && self.record(image)?.is_some_and(|record| self.has_own_file(&record))
            && self.manifest(image).is_ok()
        {
            addition.expect_no_layer(&input)?;
            return self.add_again(image, addition.description).map(Taken::Image);
        }
        if let Content::Disk(format) = content {
            addition.expect_no_layer(&input)?;
            self.remember(&input.path, origin)?;
            let form = Form { format, parts: Vec::new(), allowed: addition.allowed };
            return self
                .add_disk(input, form, addition.description, addition.copy, scanned)
                .map(Taken::Image);
        }
        if content == Content::Layer {
            return open_layer(input);
        }

        let scope = Scope::around(Some(&input), &addition.allowed);
        let read =
            || unpack(Stream::new(&input.file, &input.name()), &input.place, origin.declared, scope, &images);
        let (unpacked, stamp) = super::add::while_unchanged(|| input.stamp(), &input.path, read)?;
        let (taken, stood_alone) = self.add_unpacked(unpacked, origin.declared, addition, scanned)?;
        let unpacked = if let Taken::Image(added) = &taken
            && stood_alone
        {
            Some((stamp, added.image))
        } else {
            None
        };
        self.remember(&input.path, Origin { unpacked, ..origin }).map(|()| taken)
    }

    /// Also says whether the image came from nothing but what was unpacked.
    fn add_unpacked(
        &self,
        unpacked: Unpacked,
        declared: Declared,
        addition: Addition,
        scanned: &Scanned,
    ) -> Result<(Taken, bool)> {
        let Unpacked { input, file, scope, parts } = unpacked;
        let format = match identify(&input, declared.unpacked())? {
            Content::Disk(format) => format,
            Content::Layer => return Ok((open_layer(input)?, false)),
            Content::Packed(_) => {
                return Err(input.refused("an archive within an archive; unpack the outer one first"));
            }
        };
        addition.expect_no_layer(&input)?;
        if format == Format::Raw {
            return Ok((Taken::Image(self.add_own(file, addition.description, None, scanned)?), true));
        }
        let (place, disk) = (input.place.clone(), disk::admit(input, format, &scope)?);
        let stood_alone = disk.parts().iter().all(|read| parts.iter().any(|part| part.path() == read));
        let (copy, _) = self.copy_in(&*disk, &place)?;
        drop((disk, file, parts));
        Ok((Taken::Image(self.add_own(copy, addition.description, None, scanned)?), stood_alone))
    }

    /// Makes the image that a layer describes. `fill` writes it into an empty file.
    pub(crate) fn add_layer(
        &self,
        mut layer: Layer,
        fill: impl FnOnce(&mut Layer, &File, &Path) -> Result<()>,
        description: Description,
        scanned: &Scanned,
    ) -> Result<Added> {
        let file = durable::temporary(&self.folder(Folder::Images), 0o666)?;
        fill(&mut layer, file.as_file(), file.path())?;
        let sealed = layer.header.seal.map(|seal| {
            (seal, disk::damaged(&layer.name, "what it makes does not have the seal in its header"))
        });
        self.add_own(file, description, sealed, scanned)
    }

    /// Of the files of a store, leaves out the extents and data files of others, which are no disks by
    /// themselves, and puts layers after what may be their parents.
    pub(crate) fn disks_among(&self, files: Vec<PathBuf>, declared: Option<Declared>) -> Vec<PathBuf> {
        let (mut pieces, mut layers) = (HashSet::new(), HashSet::new());
        for path in &files {
            // What is wrong with a file is reported when it is added.
            let Ok(input) = Input::named(path) else { continue };
            match self.origin(&input.path, declared).and_then(|origin| identify(&input, origin.declared)) {
                Ok(Content::Disk(format @ (Format::Vmdk | Format::Qcow2))) => {
                    let parts = disk::parts(&input, format, &Scope::around(Some(&input), &[]));
                    let parts = parts
                        .into_iter()
                        .filter(|part| !part.is_disk)
                        .filter_map(|part| part.path.canonicalize().ok());
                    pieces.extend(parts.filter(|part| *part != input.path));
                }
                Ok(Content::Layer) => drop(layers.insert(path.clone())),
                _ => {}
            }
        }
        let mut disks: Vec<_> = files
            .into_iter()
            .filter(|path| !path.canonicalize().is_ok_and(|path| pieces.contains(&path)))
            .collect();
        disks.sort_by_key(|path| layers.contains(path));
        disks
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
