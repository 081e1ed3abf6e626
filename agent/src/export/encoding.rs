//! Writes an image in a format other than raw.

use std::{
    io::{self, BufWriter, Write},
    path::Path,
};

use blockferry_common::{
    durable,
    failure::{Kind, OnFile, Result},
    ids::ImageId,
};

use super::{
    CheckedImage, Export, convert,
    cursor::{Cursor, windows},
    difference::difference,
    overlay,
    qcow2::{Backing, Grain},
};
use crate::{
    disk::{Format, SECTOR},
    layer::{self, Dialect, Field, Header},
};

pub(crate) enum Encoding {
    Raw,
    Qcow2 {
        dedup: bool,
    },
    /// With `qemu-img`'s options for it.
    Converted(Format, &'static str),
    Layer {
        dialect: Dialect,
        fields: Vec<Field>,
    },
}

impl Encoding {
    /// Only a layer and a qcow2 file take a `parent`.
    pub(crate) fn write(
        &self,
        image: &CheckedImage,
        parent: Option<&CheckedImage>,
        to: &Export,
    ) -> Result<()> {
        match (self, to) {
            (Self::Raw, _) => return to.write(image),
            (Self::Layer { dialect, fields }, Export::Stream) => {
                return write_layer(
                    image,
                    parent,
                    *dialect,
                    fields,
                    io::stdout().lock(),
                    "standard output".as_ref(),
                );
            }
            (Self::Layer { dialect, fields }, Export::File(path)) => {
                let file = durable::temporary(durable::parent(path), 0o666)?;
                write_layer(image, parent, *dialect, fields, file.as_file(), path)?;
                return durable::persist("export.name", file, path);
            }
            (Self::Qcow2 { dedup }, Export::File(path)) => {
                let parent = parent.map(|parent| backing(parent, path).map(|backing| (parent, backing)));
                let grain = match (dedup, &parent) {
                    (true, _) => Grain::SharedBlock,
                    (false, Some(_)) => Grain::Block,
                    (false, None) => Grain::Large,
                };
                // qemu leaves COPIED clear when writes bring a shared cluster's count down to one, and
                // `qemu-img check` then calls the file corrupt.
                let mode = if *dedup { 0o444 } else { 0o666 };
                overlay::write(image, parent.transpose()?, grain, mode, path)?;
            }
            (Self::Converted(format, options), Export::File(path)) => {
                convert::write(image, path, *format, options)?
            }
            (_, Export::Stream) => {
                return Err(Kind::Usage.because("only raw and hyperlayer can be streamed; name a file"));
            }
            (_, Export::Device(_)) => {
                return Err(Kind::Usage.because("only raw can be written to a device; name a file"));
            }
        }
        if !image.size().is_multiple_of(SECTOR) {
            tracing::warn!(
                "this format counts whole sectors, so the disk is padded with zeros and has another uuid"
            );
        }
        Ok(())
    }
}

/// Names the parent's file, relatively if it is beside the overlay, so that the two can move together.
fn backing(parent: &CheckedImage, overlay: &Path) -> Result<Backing> {
    let (path, format) = parent.file()?.ok_or_else(|| unavailable(parent.id()))?;
    // An overlay cannot tell qemu which of a VHD's two sizes holds, and the other may leave out the last sectors.
    if format == Format::Vhd {
        let path = path.display();
        return Err(Kind::Usage.because(format!(
            "{path} is a VHD, which cannot back an overlay; make a raw file of it with `agent add --copy`"
        )));
    }
    let directory = durable::parent(overlay).canonicalize().on("read", durable::parent(overlay))?;
    let name = match path.strip_prefix(directory) {
        // qemu would take what comes before a colon for a protocol.
        Ok(name) if name.to_string_lossy().contains(':') => Path::new(".").join(name),
        Ok(name) => name.into(),
        Err(_) => path,
    };
    let name = name
        .to_str()
        .ok_or_else(|| Kind::Usage.because(format!("the path {} is not UTF-8", name.display())))?;
    Ok(Backing { name: name.into(), format })
}

fn unavailable(parent: ImageId) -> blockferry_common::failure::Failure {
    let short = parent.short();
    Kind::NotFound
        .because(format!("an overlay needs a file of {parent}; make one with `agent reconstitute {short}`"))
}

fn write_layer(
    image: &CheckedImage,
    parent: Option<&CheckedImage>,
    dialect: Dialect,
    fields: &[Field],
    output: impl Write,
    name: &Path,
) -> Result<()> {
    let seal = image.seal()?;
    let changed = match parent {
        Some(parent) => parent.seal().and_then(|_| difference(image, parent))?,
        None => image.spans().iter().map(|span| span.extent.range()).collect(),
    };
    let header = Header {
        parent: parent.map(|parent| parent.id().to_string()),
        name: Some(image.name()),
        size: Some(image.size()),
        seal: Some(seal),
        records: Some(windows(&changed).count() as u64),
        data: None,
    };
    let mut writer =
        layer::Writer::new(BufWriter::new(output), dialect, &header, fields).on("write", name)?;
    let mut cursor = Cursor::new(image);
    for window in windows(&changed) {
        let bytes = &cursor.blocks(window)?[..window.bytes_within(image.size()) as usize];
        writer.record(window.start.offset(), bytes).on("write", name)?;
    }
    writer.finish().on("write", name)
}
