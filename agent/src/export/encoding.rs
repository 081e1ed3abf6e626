//! Writes an image in a format other than raw.

use std::{
    io::{self, BufWriter, Write},
    path::Path,
};

use blockferry_disk::{
    Format, SECTOR, layer,
    layer::{Dialect, Field, Header},
};
use blockferry_model::failure::{Kind, OnFile, Result};

use super::{
    CheckedImage, Export, OutputFile, backing, convert,
    cursor::{Cursor, windows},
    difference::difference,
    overlay,
    qcow2::Grain,
};

const MIB: u64 = 1 << 20;
/// The smallest disk that can be uploaded to Azure. Its largest is beyond what qemu writes as a VHD.
const AZURE_LEAST: u64 = 20 * MIB;

pub(crate) enum Encoding {
    Raw,
    Qcow2 {
        dedup: bool,
    },
    /// With `qemu-img`'s options for it.
    Converted(Format, &'static str),
    /// The one format that Azure takes.
    FixedVhd,
    Layer {
        dialect: Dialect,
        fields: Vec<Field>,
    },
}

impl Encoding {
    /// Only a layer and a qcow2 file take a `parent`. Returns warnings.
    pub(crate) fn write(
        &self,
        image: &CheckedImage,
        parent: Option<&CheckedImage>,
        to: &Export,
    ) -> Result<Vec<String>> {
        let mut warnings = match (self, to) {
            (Self::Raw, _) => return to.write_raw(image),
            (Self::Layer { dialect, fields }, Export::Stream) => {
                let name = Path::new("standard output");
                write_layer(image, parent, *dialect, fields, io::stdout().lock(), name)?;
                return Ok(Vec::new());
            }
            (Self::Layer { dialect, fields }, Export::File(output)) => {
                let draft = output.draft()?;
                write_layer(image, parent, *dialect, fields, draft.as_file(), output.path())?;
                return output.publish(draft);
            }
            (Self::Qcow2 { dedup }, Export::File(output)) => write_qcow2(image, parent, *dedup, output)?,
            (Self::Converted(format, options), Export::File(output)) => {
                convert::write(image, output, *format, options)?
            }
            (Self::FixedVhd, Export::File(output)) => {
                let mut warnings =
                    convert::write(image, output, Format::Vhd, "subformat=fixed,force_size=on")?;
                warnings.extend(unfit_for_azure(image.size().next_multiple_of(SECTOR)));
                warnings
            }
            (_, Export::Stream) => {
                return Err(Kind::Usage.because("only raw and hyperlayer can be streamed; name a file"));
            }
            (_, Export::Device(_)) => {
                return Err(Kind::Usage.because("only raw can be written to a device; name a file"));
            }
        };
        if !image.size().is_multiple_of(SECTOR) {
            warnings.push(
                "this format counts whole sectors, so the disk is padded with zeros and has another uuid"
                    .into(),
            );
        }
        Ok(warnings)
    }
}

fn unfit_for_azure(size: u64) -> Option<String> {
    let fit = size.next_multiple_of(MIB).max(AZURE_LEAST);
    (fit != size).then(|| {
        format!(
            "Azure would refuse this disk of {size} bytes, since it takes only whole MiB, and at least {}; \
             for Azure, grow the raw disk with `truncate --size {}M` and add it again",
            AZURE_LEAST / MIB,
            fit / MIB
        )
    })
}

fn write_qcow2(
    image: &CheckedImage,
    parent: Option<&CheckedImage>,
    dedup: bool,
    output: &OutputFile,
) -> Result<Vec<String>> {
    let file = parent.map(backing::ParentFile::of).transpose()?;
    let backing = file.as_ref().map(|file| file.named_from(output.path())).transpose()?;
    let grain = match (dedup, parent) {
        (true, _) => Grain::SharedBlock,
        (false, Some(_)) => Grain::Block,
        (false, None) => Grain::Large,
    };
    // qemu leaves COPIED clear when writes bring a shared cluster's count down to one, and
    // `qemu-img check` then calls the file corrupt.
    let output = if dedup { &output.read_only() } else { output };
    let draft = overlay::draft(image, parent.zip(backing), grain, output)?;
    file.map_or(Ok(()), |file| file.ensure_backs(draft.path(), image, output))?;
    output.publish(draft)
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
        Some(parent) => difference(image, parent)?,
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
