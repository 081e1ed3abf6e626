//! The options that say in which format `reconstitute` writes.

use std::path::Path;

use blockferry_disk::{
    Format,
    layer::{Dialect, Field},
};
use blockferry_model::failure::{Kind, Result};
use clap::ValueEnum;

use crate::export::Encoding;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum OutputFormat {
    Raw,
    Qcow2,
    Vmdk,
    VmdkStream,
    #[value(alias = "vpc")]
    Vhd,
    VhdFixed,
    Vhdx,
    Vdi,
    Hyperlayer,
}

#[derive(clap::Args)]
pub(super) struct EncodingOptions {
    /// The output's format. A layer goes to standard output unless --output is given [default: raw, and qcow2
    /// with --parent or --dedup]
    #[arg(long)]
    format: Option<OutputFormat>,

    /// Write only what differs from this image: a qcow2 overlay on its file, or a layer
    #[arg(long, value_name = "IMAGE")]
    pub(super) parent: Option<String>,

    /// Store equal blocks once, in a read-only qcow2 file to be used as a backing file
    #[arg(long)]
    dedup: bool,

    /// A layer's dialect [default: plain]
    #[arg(long)]
    dialect: Option<Dialect>,

    /// Put a line in a layer's header, such as Author=NAME; may be repeated
    #[arg(long = "header", value_name = "KEY=VALUE")]
    fields: Vec<Field>,
}

impl EncodingOptions {
    /// A name decides no format, so one that suggests another than raw is likely a mistake.
    pub(super) fn doubt_about(&self, output: &Path, encoding: &Encoding) -> Option<String> {
        let extension = output.extension()?.to_str()?.to_lowercase();
        let suggested = OutputFormat::from_str(&extension, false).ok()?;
        (self.format.is_none() && matches!(encoding, Encoding::Raw) && suggested != OutputFormat::Raw).then(
            || {
                format!(
                    "{} will be raw, whatever its name; for {extension}, give --format {extension}",
                    output.display()
                )
            },
        )
    }

    pub(super) fn encoding(&self) -> Result<Encoding> {
        use OutputFormat::*;
        let format = self.format.unwrap_or(if self.parent.is_some() || self.dedup { Qcow2 } else { Raw });
        let dialect = self.dialect.unwrap_or_default();
        let misfits = [
            (
                self.parent.is_some() && ![Qcow2, Hyperlayer].contains(&format),
                "--parent needs --format qcow2 or hyperlayer",
            ),
            (self.dedup && format != Qcow2, "--dedup needs --format qcow2"),
            (
                (self.dialect.is_some() || !self.fields.is_empty()) && format != Hyperlayer,
                "--dialect and --header need --format hyperlayer",
            ),
            (
                dialect == Dialect::Plain && self.fields.iter().any(|field| field.key.contains(' ')),
                "a key with a space needs --dialect lvdiff",
            ),
        ];
        if let Some((_, advice)) = misfits.iter().find(|misfit| misfit.0) {
            return Err(Kind::Usage.because(advice));
        }
        Ok(match format {
            Raw => Encoding::Raw,
            Qcow2 => Encoding::Qcow2 { dedup: self.dedup },
            Vmdk => Encoding::Converted(Format::Vmdk, "subformat=monolithicSparse"),
            VmdkStream => Encoding::Converted(Format::Vmdk, "subformat=streamOptimized"),
            // Otherwise qemu rounds the size up to a geometry, which makes another image.
            Vhd => Encoding::Converted(Format::Vhd, "subformat=dynamic,force_size=on"),
            VhdFixed => Encoding::FixedVhd,
            Vhdx => Encoding::Converted(Format::Vhdx, "subformat=dynamic"),
            Vdi => Encoding::Converted(Format::Vdi, "static=off"),
            Hyperlayer => Encoding::Layer { dialect, fields: self.fields.clone() },
        })
    }
}
