//! Writes what a stream comes to into a file.

use std::path::Path;

use blockferry_host::durable;
use blockferry_model::failure::{OnFile, Result};
use tempfile::NamedTempFile;

use super::{
    android,
    stream::{Stream, trailer_warning},
};
use crate::{Declared, Packing};

/// What a stream came to.
pub(super) struct Saved {
    pub(super) file: NamedTempFile,
    /// What is known of its format.
    pub(super) declared: Declared,
    pub(super) warnings: Vec<String>,
}

/// Writes all that is left to a new file in `directory`, with holes for its zeros.
pub(super) fn save(mut stream: Stream, mut declared: Declared, directory: &Path) -> Result<Saved> {
    let file = durable::temporary(directory, 0o666)?;
    let may_be_sparse = matches!(declared, Declared::Auto | Declared::Simg);
    let length = if may_be_sparse && stream.packing()? == Some(Packing::AndroidSparse) {
        // What it expands to is the guest's, and is not looked into.
        declared = Declared::Raw;
        android::expand(&mut stream, &file)?
    } else {
        stream.copy(&file)?
    };
    file.as_file().set_len(length).on("write", file.path())?;
    Ok(Saved { file, declared, warnings: Vec::from_iter(trailer_warning(&stream.name, &stream.ignored)) })
}
