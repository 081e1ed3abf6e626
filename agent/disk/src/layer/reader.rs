//! Reads a layer in either dialect, or a mix of them.

use std::{
    io::{self, BufRead, Read},
    ops::Range,
};

use blockferry_model::{
    block::MAX_SIZE,
    failure::{Failure, Kind, Result},
};

use super::{FIRST_LINE, Header};
use crate::{SECTOR, damaged, truncated};

const MAX_LINE: u64 = 64 << 10;

pub(super) enum Record {
    /// Its data comes next.
    Write(Range<u64>),
    /// These bytes of the parent have this hash.
    Depend { bytes: Range<u64>, algorithm: String, hash: String },
}

pub struct Reader<R> {
    input: R,
    pub name: String,
    pub header: Header,
    /// How far it has read, and where its last line began.
    offset: u64,
    line_at: u64,
}

impl<R: BufRead> Reader<R> {
    /// Reads the header.
    pub fn new(input: R, name: String) -> Result<Self> {
        let mut reader = Self { input, name, header: Header::default(), offset: 0, line_at: 0 };
        let first = reader.header_line()?;
        if first != FIRST_LINE {
            let name = reader.name;
            return Err(Kind::Usage
                .because(format!("{name} begins with {first:.40}, and only {FIRST_LINE} is known")));
        }
        loop {
            let line = reader.header_line()?;
            if line.is_empty() {
                return Ok(reader);
            }
            reader.header.learn(&line).map_err(|fault| reader.bad_line(fault))?;
        }
    }

    fn header_line(&mut self) -> Result<String> {
        self.line()?.ok_or_else(|| truncated(&self.name, "it ends within its header"))
    }

    pub(super) fn record(&mut self) -> Result<Option<Record>> {
        // An empty line follows the D records, and lvdiff ends each record's data with one.
        let line = loop {
            match self.line()? {
                Some(line) if line.is_empty() => {}
                Some(line) => break line,
                None => return Ok(None),
            }
        };
        // The number of words decides, since D is also an offset.
        Ok(Some(match line.split_ascii_whitespace().collect::<Vec<_>>()[..] {
            [offset, length] | ["W", offset, length] => Record::Write(self.bytes(offset, length)?),
            ["D", offset, length, algorithm, hash] => Record::Depend {
                bytes: self.bytes(offset, length)?,
                algorithm: algorithm.into(),
                hash: hash.into(),
            },
            _ => return Err(self.bad_line("is no record")),
        }))
    }

    fn bytes(&self, offset: &str, length: &str) -> Result<Range<u64>> {
        let number = |text: &str| u64::from_str_radix(text, 16).ok().filter(|_| !text.starts_with('+'));
        let (offset, length) =
            number(offset).zip(number(length)).ok_or_else(|| self.bad_line("is no record"))?;
        let end = offset.checked_add(length).filter(|&end| end <= MAX_SIZE / SECTOR);
        end.map(|end| offset * SECTOR..end * SECTOR).ok_or_else(|| self.bad_line("lies past 256 TiB"))
    }

    /// The next bytes of a record's data.
    pub(super) fn data(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.offset += buffer.len() as u64;
        self.input.read_exact(buffer).map_err(|error| self.failure(&error))
    }

    fn line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        let read = self.input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line);
        let read = read.map_err(|error| self.failure(&error))? as u64;
        (self.line_at, self.offset) = (self.offset, self.offset + read);
        match &line[..] {
            [] => Ok(None),
            [.., b'\r', b'\n'] => Err(self.bad_line("ends in CR LF, as if it had been copied as text")),
            [line @ .., b'\n'] => Ok(Some(String::from_utf8_lossy(line).into())),
            _ if read == MAX_LINE => Err(self.bad_line("has no end")),
            _ => Err(truncated(&self.name, "it ends within a line")),
        }
    }

    pub(super) fn bad_line(&self, fault: &str) -> Failure {
        damaged(&self.name, format!("the line at byte {} {fault}", self.line_at))
    }

    fn failure(&self, error: &io::Error) -> Failure {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                truncated(&self.name, format!("it ends within the record at byte {}", self.line_at))
            }
            _ => Kind::Other.because(format!("cannot read {}: {error}", self.name)),
        }
    }
}
