//! Joins the pieces into which an OVA cuts a large file: `disk.vmdk.000000000`, `disk.vmdk.000000001` and so on.

use std::{
    collections::BTreeMap,
    io::{self, Read},
    path::{Path, PathBuf},
};

use blockferry_model::{failure::Result, names::printable};

use super::archive::{Extracted, Extraction, as_piece};
use crate::truncated;

const MAX_DESCRIPTOR: u64 = 4 << 20;

pub(super) fn join(extraction: &mut Extraction) -> Result<()> {
    let mut wholes = BTreeMap::<PathBuf, BTreeMap<usize, Extracted>>::new();
    for file in std::mem::take(&mut extraction.files) {
        match as_piece(&file.name) {
            Some((whole, number)) => drop(wholes.entry(whole).or_default().insert(number, file)),
            None => extraction.files.push(file),
        }
    }
    for (whole, pieces) in wholes {
        let length = pieces.values().map(|piece| Ok(piece.open()?.length)).sum::<Result<u64>>()?;
        let is_short = stated_size(&extraction.files, &whole)?.is_some_and(|size| length < size);
        if is_short || !pieces.keys().copied().eq(0..pieces.len()) {
            let why = format!("a piece of {} is missing", printable(&whole.to_string_lossy()));
            return Err(truncated(extraction.archive, why));
        }
        let start: Box<dyn Read> = Box::new(io::empty());
        let content =
            pieces.into_values().fold(start, |before, piece| Box::new(before.chain(piece.saved.file)));
        extraction.keep(whole, content, extraction.declared)?;
    }
    Ok(())
}

/// From the descriptor's `<File ovf:href="NAME" ovf:size="BYTES"/>`. Nothing else shows that a last piece is missing.
fn stated_size(files: &[Extracted], whole: &Path) -> Result<Option<u64>> {
    let Some(descriptor) = files.iter().find(|file| file.has_extension(&["ovf"])) else { return Ok(None) };
    let bytes = descriptor.open()?.read_some(0, MAX_DESCRIPTOR)?;
    let text = String::from_utf8_lossy(&bytes);
    let mut tags =
        text.split('<').filter(|tag| attribute(tag, ":href=").is_some_and(|name| whole.ends_with(name)));
    Ok(tags.find_map(|tag| attribute(tag, ":size=")?.parse().ok()))
}

fn attribute<'a>(tag: &'a str, key: &str) -> Option<&'a str> {
    tag.split_once(key)?.1.split(['"', '\'']).nth(1)
}
