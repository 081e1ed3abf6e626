//! Gets a disk out of standard input, gzip, xz, zstd or tar, into sparse temporary files.

mod archive;
mod member;
mod stream;

use std::path::Path;

use blockferry_common::{
    durable,
    failure::{Kind, Result},
};
pub(crate) use stream::Stream;
use tempfile::NamedTempFile;

use crate::disk::{Content, Declared, Input, Packing, Scope};

pub(crate) struct Unpacked {
    pub(crate) input: Input,
    /// The file that `input` reads.
    pub(crate) file: NamedTempFile,
    /// Also has the files that came with it.
    pub(crate) scope: Scope,
    pub(crate) parts: Vec<NamedTempFile>,
}

/// Unpacks into `directory`. A disk that is not in an archive takes the `place` of what it came from.
pub(crate) fn unpack(
    mut stream: Stream,
    place: &Path,
    declared: Declared,
    scope: Scope,
    directory: &Path,
) -> Result<Unpacked> {
    if stream.head()?.is_empty() {
        return Err(Kind::Usage.because(format!("{} is empty", stream.name)));
    }
    let mismatch = Kind::Usage.because(format!(
        "{} was declared {declared}, but is not; `--format auto` lets its content decide",
        stream.name
    ));
    match declared.content() {
        _ if declared == Declared::Raw => {}
        Some(Content::Packed(packing)) if packing != Packing::Tar => {
            if stream.packing()? != Some(packing) {
                return Err(mismatch);
            }
            stream = stream.decompress(packing)?;
        }
        _ => {
            stream = stream.decompress_fully()?;
            if stream.packing()? == Some(Packing::Tar) {
                return archive::unpack(stream, declared.unpacked(), scope, directory);
            }
            if declared == Declared::RawTar {
                return Err(mismatch);
            }
        }
    }
    let file = durable::temporary(directory, 0o666)?;
    stream.save(file.as_file(), file.path())?;
    Ok(Unpacked { input: Input::open(file.path())?.at(place), file, scope, parts: Vec::new() })
}
