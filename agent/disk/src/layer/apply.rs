//! Turns a copy of the parent into the image that a layer describes.

use std::{fs::File, io::BufRead, ops::Range, path::Path};

use blockferry_model::failure::{Kind, OnFile, Result};

use super::{Reader, digest::Digest, reader::Record};
use crate::{SECTOR, truncated, write_over};

const BUFFER: u64 = 1 << 20;

/// Writes the records over `target`, later ones over earlier ones, and gives it its size.
///
/// `parent` fills a buffer from an offset of the parent itself, since a D record may follow a write.
pub fn apply(
    layer: &mut Reader<impl BufRead>,
    mut parent: impl FnMut(u64, &mut [u8]) -> Result<()>,
    target: &File,
    path: &Path,
) -> Result<()> {
    let parent_size = target.metadata().on("read", path)?.len();
    let (mut buffer, mut end) = (vec![0; BUFFER as usize], parent_size);
    let (mut records, mut data) = (0, 0);
    while let Some(record) = layer.record()? {
        match record {
            Record::Write(bytes)
                if layer.header.size.is_some_and(|size| bytes.end > size.next_multiple_of(SECTOR)) =>
            {
                return Err(layer.bad_line("writes past the size that the header gives"));
            }
            Record::Write(bytes) => {
                for (offset, length) in parts(&bytes) {
                    layer.data(&mut buffer[..length])?;
                    write_over(target, offset, &buffer[..length]).on("write", path)?;
                    end = end.max(bytes.end);
                }
                (records, data) = (records + 1, data + (bytes.end - bytes.start));
            }
            Record::Depend { bytes, algorithm, hash } => {
                let mut digest = Digest::named(&algorithm).ok_or_else(|| {
                    let known = "CRC32, MD5, SHA1 and SHA256 are known";
                    Kind::Usage
                        .because(format!("{} checks its parent with {algorithm:.20}; {known}", layer.name))
                })?;
                let is_within = bytes.end <= parent_size.next_multiple_of(SECTOR);
                for (offset, length) in parts(&bytes).take_while(|_| is_within) {
                    parent(offset, &mut buffer[..length])?;
                    digest.update(&buffer[..length]);
                }
                if !is_within || !digest.is(&hash) {
                    return Err(Kind::Verification.because(format!(
                        "wrong parent: {} expects other content at byte {}; name its parent with --parent",
                        layer.name, bytes.start
                    )));
                }
            }
        }
    }
    for (found, expected, what) in
        [(records, layer.header.records, "records"), (data, layer.header.data, "bytes")]
    {
        if let Some(expected) = expected.filter(|&expected| found < expected) {
            return Err(truncated(&layer.name, format!("it has {found} of its {expected} {what}")));
        }
    }
    target.set_len(layer.header.size.unwrap_or(end)).on("write", path)
}

fn parts(bytes: &Range<u64>) -> impl Iterator<Item = (u64, usize)> {
    bytes.clone().step_by(BUFFER as usize).map(|offset| (offset, BUFFER.min(bytes.end - offset) as usize))
}
