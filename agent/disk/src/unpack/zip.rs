//! Reads the files of a zip archive, by the directory at its end: only that has the sizes of one that was streamed.

use std::{
    ffi::OsStr,
    fs::File,
    io::{self, BufReader, Read},
    os::unix::ffi::OsStrExt,
};

use blockferry_model::failure::{Failure, Kind, Result};
use rawzip::{CompressionMethod as Method, ErrorKind, ZipArchive};

use super::{archive::Extraction, stream::failure};
use crate::{little, truncated};

/// Enough for an entry with the longest name, extra field and comment.
const DIRECTORY_BUFFER: usize = 256 << 10;

pub(super) fn extract(file: &File, name: &str, into: &mut Extraction) -> Result<()> {
    let cut = || truncated(name, "the directory that ends a zip archive is not there");
    let failed = |error: rawzip::Error| -> Failure {
        let message = error.to_string();
        match error.into_kind() {
            ErrorKind::MissingEndOfCentralDirectory | ErrorKind::Eof => cut(),
            ErrorKind::IO(error) => failure(name, error),
            _ => failure(name, io::Error::other(message)),
        }
    };
    let (file, mut buffer) =
        (file.try_clone().map_err(|error| failure(name, error))?, vec![0; DIRECTORY_BUFFER]);
    let archive = ZipArchive::from_file(file, &mut buffer).map_err(failed)?;
    let (mut entries, mut first_at, mut count) =
        (archive.entries(&mut buffer), archive.directory_offset(), 0);
    while let Some(entry) = entries.next_entry().map_err(failed)? {
        (first_at, count) = (first_at.min(entry.local_header_offset()), count + 1);
        if entry.is_dir() || entry.mode().is_symlink() {
            continue;
        }
        if entry.flags().is_encrypted() {
            return Err(
                Kind::Usage.because(format!("{name} is encrypted; unpack it with its password first"))
            );
        }
        let stored = archive.get_entry(entry.wayfinder()).map_err(failed)?;
        let content = decoder(stored.reader(), entry.compression_method(), entry.uncompressed_size_hint());
        let content = stored.verifying_reader(content.map_err(|error| failure(name, error))?);
        // Some of Windows's tools write its own separator.
        let path = entry.file_path().as_bytes().iter().map(|&byte| if byte == b'\\' { b'/' } else { byte });
        into.take(OsStr::from_bytes(&Vec::from_iter(path)).as_ref(), content)?;
    }
    // Where a cut archive stores another, the directory that is found is that one's.
    if first_at != 0 || count < archive.entries_hint() { Err(cut()) } else { Ok(()) }
}

fn decoder<'a>(stored: impl Read + 'a, method: Method, size: u64) -> io::Result<Box<dyn Read + 'a>> {
    let mut stored = BufReader::with_capacity(64 << 10, stored);
    Ok(match method {
        Method::STORE => Box::new(stored),
        Method::DEFLATE => Box::new(flate2::bufread::DeflateDecoder::new(stored)),
        // Windows chooses it for large files.
        Method::DEFLATE64 => Box::new(deflate64::Deflate64Decoder::with_buffer(stored)),
        Method::BZIP2 => Box::new(bzip2::bufread::BzDecoder::new(stored)),
        Method::ZSTD => Box::new(zstd::Decoder::with_buffer(stored)?),
        Method::XZ => Box::new(lzma_rust2::XzReader::new(stored, false)),
        Method::LZMA => {
            // A version and a length, then the settings and the dictionary's size.
            let mut header = [0; 9];
            stored.read_exact(&mut header)?;
            let dictionary = little(&header, 5, 4) as u32;
            Box::new(lzma_rust2::LzmaReader::new_with_props(stored, size, header[4], dictionary, None)?)
        }
        other => {
            let advice = format!("it uses the zip method {}; unpack it with 7-Zip", other.as_u16());
            return Err(io::Error::new(io::ErrorKind::Unsupported, advice));
        }
    })
}
