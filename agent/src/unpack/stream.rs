//! Bytes that can be read only once, and the compression around them.

use std::{
    fs::File,
    io::{self, BufReader, Cursor, Read},
    path::Path,
};

use blockferry_common::{
    block::BLOCK,
    failure::{Failure, Kind, OnFile, Result},
    names::printable,
};

use crate::disk::{Content, HEAD, Packing, by_head, damaged, truncated, write_fresh};

const BUFFER: usize = 256 * BLOCK;
/// Real files have two at most. A file can be made that unpacks to itself.
const MAX_NESTING: usize = 4;
/// What `zstd --long=31` needs.
const MAX_WINDOW_BITS: u32 = 31;

pub(crate) struct Stream<'a> {
    pub(super) bytes: Box<dyn Read + 'a>,
    pub(super) name: String,
}

impl<'a> Stream<'a> {
    pub(crate) fn new(bytes: impl Read + 'a, name: &str) -> Self {
        Self { bytes: Box::new(bytes), name: name.into() }
    }

    /// Its first bytes, which stay to be read.
    pub(super) fn head(&mut self) -> Result<Vec<u8>> {
        let mut head = Vec::new();
        self.bytes.by_ref().take(HEAD).read_to_end(&mut head).map_err(|error| failure(&self.name, error))?;
        let rest = std::mem::replace(&mut self.bytes, Box::new(io::empty()));
        self.bytes = Box::new(Cursor::new(head.clone()).chain(rest));
        Ok(head)
    }

    pub(super) fn packing(&mut self) -> Result<Option<Packing>> {
        Ok(match by_head(&self.head()?) {
            Some(Content::Packed(packing)) => Some(packing),
            _ => None,
        })
    }

    /// Takes off one compression. All three allow several members end to end, as parallel tools write them.
    pub(super) fn decompress(self, packing: Packing) -> Result<Self> {
        let packed = BufReader::with_capacity(BUFFER, self.bytes);
        let bytes: Box<dyn Read> = match packing {
            Packing::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(packed)),
            Packing::Xz => Box::new(lzma_rust2::XzReader::new(packed, true)),
            Packing::Zstd => {
                let failed = |error| failure(&self.name, error);
                let mut decoder = zstd::Decoder::with_buffer(packed).map_err(failed)?;
                decoder.window_log_max(MAX_WINDOW_BITS).map_err(failed)?;
                Box::new(decoder)
            }
            Packing::Tar => Box::new(packed),
        };
        Ok(Self { bytes, name: self.name })
    }

    pub(super) fn decompress_fully(mut self) -> Result<Self> {
        for _ in 0..=MAX_NESTING {
            match self.packing()? {
                None | Some(Packing::Tar) => return Ok(self),
                Some(packing) => self = self.decompress(packing)?,
            }
        }
        Err(Kind::Usage.because(format!("{} is compressed more than {MAX_NESTING} times over", self.name)))
    }

    /// Writes all that is left to a new file, with holes for its zeros.
    pub(super) fn save(mut self, file: &File, path: &Path) -> Result<()> {
        let (mut buffer, mut length) = (vec![0; BUFFER], 0);
        loop {
            let filled = self.fill(&mut buffer)?;
            write_fresh(file, length, &buffer[..filled]).on("write", path)?;
            length += filled as u64;
            if filled < BUFFER {
                return file.set_len(length).on("write", path);
            }
        }
    }

    fn fill(&mut self, buffer: &mut [u8]) -> Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self.bytes.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(failure(&self.name, error)),
            }
        }
        Ok(filled)
    }
}

/// Tells an error of the system from one that a decoder found in the data.
pub(super) fn failure(name: &str, error: io::Error) -> Failure {
    match error.kind() {
        _ if error.raw_os_error().is_some() => Kind::Other.because(format!("cannot read {name}: {error}")),
        io::ErrorKind::UnexpectedEof => truncated(name, "it ends in the middle of its packed data"),
        io::ErrorKind::Unsupported => Kind::Usage.because(format!("{name} cannot be unpacked: {error}")),
        _ => damaged(name, format!("it cannot be unpacked ({})", printable(&error.to_string()))),
    }
}
