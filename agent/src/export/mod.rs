//! Writes an image out of the library: to a file, a stream or a block device.

mod backing;
mod checked;
mod convert;
mod cursor;
mod device;
mod difference;
mod encoding;
mod file;
mod form;
mod guard;
mod overlay;
mod qcow2;
mod qemu_img;

use std::{
    io::{self, Write},
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
};

use blockferry_disk::file::OpenFiles;
use blockferry_host::durable;
use blockferry_library::Library;
use blockferry_model::failure::{Kind, OnFile, Result};
pub(crate) use checked::CheckedImage;
pub(crate) use cursor::Cursor;
pub(crate) use encoding::Encoding;
pub(crate) use file::OutputFile;
pub(crate) use form::SiteForm;
pub(crate) use overlay::{member_name, predict_member, write_member};

pub(crate) enum Export {
    Stream,
    File(OutputFile),
    Device(PathBuf),
}

impl Export {
    /// Decides what `--output` names, and refuses what must not be overwritten.
    pub(crate) fn to(path: &Path, force: bool, library: &Library) -> Result<Self> {
        if path == Path::new("-") {
            return Ok(Self::Stream);
        }
        // What a killed export left can be as large as a disk. If it cannot go, this one may still fit.
        let _ = durable::sweep_temporaries(durable::parent(&path.canonicalize().unwrap_or(path.into())));
        let Some(existing) = durable::absent_is_none(path.metadata()).on("read", path)? else {
            return OutputFile::new(path.into(), force).map(Self::File);
        };
        let (kind, shown, real) =
            (existing.file_type(), path.display(), path.canonicalize().on("read", path)?);
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Kind::Usage
                .because(format!("{shown} is not a file or a block device; for a stream, use --output -")));
        }
        if guard::is_needed(library, &real, force)? {
            return Err(Kind::Usage.because(format!(
                "{shown} is one of the library's files; choose another path, or `agent remove` it first"
            )));
        }
        if !force {
            return Err(file::exists(path));
        }
        if kind.is_file() {
            return OutputFile::new(real, force).map(Self::File);
        }
        if let Some(user) = OpenFiles::now().user_of(&real)? {
            return Err(Kind::Conflict.because(format!("{shown} is in use: {user} has it open")));
        }
        Ok(Self::Device(real))
    }

    /// Returns warnings.
    fn write_raw(&self, image: &CheckedImage) -> Result<Vec<String>> {
        match self {
            Self::Stream => write_stream(image, &mut io::stdout().lock(), Path::new("standard output"))?,
            Self::Device(path) => device::write(image, path)?,
            Self::File(output) => {
                let draft = output.draft()?;
                image.write_raw(draft.as_file(), output.path())?;
                return output.publish(draft);
            }
        }
        Ok(Vec::new())
    }
}

/// Writes every byte in order, with zeros for the holes.
fn write_stream(image: &CheckedImage, output: &mut impl Write, name: &Path) -> Result<()> {
    let (zeros, mut written) = (vec![0; 1 << 20], 0);
    let mut emit = |offset: u64, bytes: &[u8]| {
        while written < offset {
            let hole = &zeros[..zeros.len().min((offset - written) as usize)];
            output.write_all(hole)?;
            written += hole.len() as u64;
        }
        written += bytes.len() as u64;
        output.write_all(bytes)
    };
    image.for_each_span(|at, bytes| emit(at.offset(), bytes).on("write to", name))?;
    emit(image.size(), &[]).on("write to", name)?;
    output.flush().on("write to", name)
}
