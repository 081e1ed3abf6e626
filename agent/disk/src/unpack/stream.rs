//! Bytes that can be read only once, and the compression around them.

use std::{cell::Cell, fs::File, io, io::Read, rc::Rc};

use blockferry_model::{
    block::BLOCK,
    failure::{Failure, Kind, OnFile, Result},
    names::printable,
};
use tempfile::NamedTempFile;

use super::{decoder::Decoder, lookahead::Lookahead};
use crate::{Content, HEAD, Input, Packing, by_head, damaged, truncated, write_fresh};

pub(super) const BUFFER: usize = 256 * BLOCK;
/// Real files have two at most. A file can be made that unpacks to itself.
const MAX_NESTING: usize = 4;

pub struct Stream<'a> {
    pub(super) bytes: Lookahead<'a>,
    pub(super) name: String,
    /// The file that has just these bytes, if there is one.
    pub(super) file: Option<&'a File>,
    /// How many bytes followed the compressed data, and were left out. It is known once all is read.
    pub(super) ignored: Rc<Cell<usize>>,
}

impl<'a> Stream<'a> {
    pub fn new(bytes: impl Read + 'a, name: &str) -> Self {
        Self { bytes: Lookahead::new(bytes), name: name.into(), file: None, ignored: Rc::default() }
    }

    pub fn of(input: &'a Input) -> Self {
        Self { file: Some(&input.file).filter(|_| !input.is_device), ..Self::new(input, &input.name()) }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its first bytes, which stay to be read.
    pub(super) fn head(&mut self) -> Result<&[u8]> {
        self.bytes.peek(HEAD as usize).map_err(|error| failure(&self.name, error))
    }

    pub(super) fn packing(&mut self) -> Result<Option<Packing>> {
        Ok(match by_head(self.head()?) {
            Some(Content::Packed(packing)) => Some(packing),
            _ => None,
        })
    }

    pub(super) fn decompress(self, packing: Packing) -> Result<Self> {
        let decoder = Decoder::new(self.bytes, packing, self.ignored.clone());
        let bytes = Lookahead::new(decoder.map_err(|error| failure(&self.name, error))?);
        Ok(Self { bytes, file: None, ..self })
    }

    pub(super) fn decompress_fully(mut self) -> Result<Self> {
        for _ in 0..=MAX_NESTING {
            match self.packing()?.filter(|packing| packing.is_compression()) {
                None => return Ok(self),
                Some(packing) => self = self.decompress(packing)?,
            }
        }
        Err(Kind::Usage.because(format!("{} is compressed more than {MAX_NESTING} times over", self.name)))
    }

    pub(super) fn copy(&mut self, to: &NamedTempFile) -> Result<u64> {
        let (mut buffer, mut length) = (vec![0; BUFFER], 0);
        loop {
            let filled = self.fill(&mut buffer)?;
            write_fresh(to.as_file(), length, &buffer[..filled]).on("write", to.path())?;
            length += filled as u64;
            if filled < BUFFER {
                return Ok(length);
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

    pub(super) fn read_exact(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.bytes.read_exact(buffer).map_err(|error| failure(&self.name, error))
    }

    /// The checksum of a compression comes last, so it is checked only when all has been read.
    pub(super) fn drain(&mut self) -> Result<()> {
        io::copy(&mut self.bytes, &mut io::sink()).map(drop).map_err(|error| failure(&self.name, error))
    }
}

pub(super) fn trailer_warning(name: &str, ignored: &Cell<usize>) -> Option<String> {
    let count = ignored.get();
    (count > 0).then(|| format!("{name} has {count} bytes after its compressed data, which were left out"))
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
