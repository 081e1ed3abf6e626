//! What a depot stores, as functions of bytes. `docs/depot-format.md` describes it for other programs.
//!
//! All of it comes from a depot that is not trusted, so whatever is read is bounded and checked here.

mod documents;
mod holdings;
mod index;
mod key;
mod lists;
mod object;
mod pack;
mod patch;
#[cfg(test)]
mod tests;

use std::io::Read;

use blockferry_model::failure::{Failure, Kind, Result};
pub(crate) use documents::{Boot, Contents, History, Packed, Patch, Pruning, Unneeded};
pub use documents::{Entry, Move, Tagged};
pub use holdings::Holdings;
pub(crate) use index::Index;
pub(crate) use key::{Folder, Key};
pub(crate) use lists::disjoint;
pub(crate) use object::{Name, Object};
pub(crate) use pack::{Digest, Frame, Pack, PackWriter, Table, digest};
pub(crate) use patch::{Head, ParcelPlace};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

const VERSION: u32 = 1;
/// The most bytes of JSON in a document, and in an object. The second is enough for about 400 GB of data.
pub(crate) const LONGEST_DOCUMENT: usize = 16 << 20;
pub(crate) const LONGEST_TEXT: u64 = 256 << 20;

#[derive(Serialize)]
struct Versioned<'a, T> {
    version: u32,
    #[serde(flatten)]
    content: &'a T,
}

pub(crate) fn to_json(content: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(&Versioned { version: VERSION, content }).map_err(|error| Kind::Other.because(error))
}

pub(crate) fn from_json<T: DeserializeOwned>(text: &[u8]) -> Result<T> {
    #[derive(Deserialize)]
    struct Any {
        version: u32,
    }
    if text.trim_ascii_start().starts_with(b"<") {
        return Err(damaged("it is a web page"));
    }
    // The parser's own words may quote any length of the text.
    let unreadable =
        |error: serde_json::Error| damaged(format!("its JSON is wrong at column {}", error.column()));
    known(serde_json::from_slice::<Any>(text).map_err(unreadable)?.version)?;
    serde_json::from_slice(text).map_err(unreadable)
}

/// JSON in one zstd frame.
fn to_packed(content: &impl Serialize) -> Result<Vec<u8>> {
    let text = to_json(content)?;
    if text.len() as u64 > LONGEST_TEXT {
        return Err(Kind::Usage.because(
            "there is more data than a depot can describe at once; split the disk, or list fewer images",
        ));
    }
    compress(&text, if text.len() < 4 << 20 { 19 } else { 9 })
}

/// Gives one zstd frame, with a checksum.
fn compress(bytes: &[u8], level: i32) -> Result<Vec<u8>> {
    let compressed = zstd::bulk::Compressor::new(level).and_then(|mut compressor| {
        compressor.include_checksum(true)?;
        compressor.compress(bytes)
    });
    compressed.map_err(|error| Kind::Other.because(format!("zstd failed: {error}")))
}

fn from_packed<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let mut text = Vec::new();
    let unpacked =
        zstd::Decoder::new(bytes).and_then(|unpacked| unpacked.take(LONGEST_TEXT).read_to_end(&mut text));
    unpacked.map_err(|_| damaged("it does not decompress"))?;
    from_json(&text)
}

fn known(version: u32) -> Result<()> {
    match version {
        VERSION => Ok(()),
        _ => Err(Kind::Other
            .because(format!("it has format {version}, and this agent knows {VERSION}; upgrade Blockferry"))),
    }
}

pub(crate) fn damaged(why: impl std::fmt::Display) -> Failure {
    Kind::Verification.because(format!("damaged: {why}"))
}

/// The same for what breaks a rule of the format.
pub(crate) fn sound(holds: bool, otherwise: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(otherwise)) }
}
