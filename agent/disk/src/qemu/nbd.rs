//! As much of the NBD protocol as reading takes: structured replies, reads and block status.

use std::{
    io::{self, BufReader, Read, Write},
    net::Shutdown,
    os::unix::net::UnixStream,
    time::Duration,
};

use crate::{file::PATIENCE, input::big};

const FIXED_NEWSTYLE_WITHOUT_PADDING: u32 = 3;
const OPTION_GO: u32 = 7;
const OPTION_STRUCTURED_REPLIES: u32 = 8;
const OPTION_SET_CONTEXT: u32 = 10;
const REPLY_ACK: u64 = 1;
const REPLY_ERROR: u64 = 1 << 31;
const ALLOCATION: &[u8] = b"base:allocation";

const REQUEST_MAGIC: u32 = 0x2560_9513;
const CHUNK_MAGIC: u64 = 0x668e_33ef;
const COMMAND_READ: u16 = 0;
const COMMAND_BLOCK_STATUS: u16 = 7;
const DO_NOT_FRAGMENT: u16 = 1 << 2;
const LAST_CHUNK: u64 = 1;
const CHUNK_NONE: u64 = 0;
const CHUNK_DATA: u64 = 1;
const CHUNK_HOLE: u64 = 2;
const CHUNK_STATUS: u64 = 5;
const CHUNK_ERROR: u64 = 1 << 15;
const READS_AS_ZEROS: u64 = 1 << 1;

/// The most that every server reads at once, and more than any other message needs.
pub(super) const MAX_PAYLOAD: usize = 32 << 20;

/// qemu answers only once it has read the tables of a whole chain.
pub(super) const OPENING: Duration = Duration::from_secs(120);

pub(super) struct Connection {
    stream: BufReader<UnixStream>,
    pub(super) size: u64,
}

impl Connection {
    pub(super) fn negotiate(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(OPENING))?;
        let mut connection = Self { stream: BufReader::with_capacity(64, stream), size: 0 };
        expect(connection.take(18)?.starts_with(b"NBDMAGICIHAVEOPT"))?;
        connection.stream.get_mut().write_all(&FIXED_NEWSTYLE_WITHOUT_PADDING.to_be_bytes())?;
        connection.option(OPTION_STRUCTURED_REPLIES, &[])?;
        // An empty name of the export, and one query.
        let query = [0, 1, ALLOCATION.len() as u32].map(u32::to_be_bytes).concat();
        expect(connection.option(OPTION_SET_CONTEXT, &[&query, ALLOCATION].concat())?.len() == 1)?;
        let facts = connection.option(OPTION_GO, &[0; 6])?;
        let export = facts.iter().find(|fact| fact.len() == 12 && big(fact, 0, 2) == 0);
        connection.size = big(export.ok_or_else(unexpected)?, 2, 8);
        connection.stream.get_ref().set_read_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    /// Sets an option, and returns what was said before it was acknowledged.
    fn option(&mut self, option: u32, data: &[u8]) -> io::Result<Vec<Vec<u8>>> {
        let request = [&b"IHAVEOPT"[..], &option.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data];
        self.stream.get_mut().write_all(&request.concat())?;
        let mut replies = Vec::new();
        loop {
            let head = self.take(20)?;
            let (kind, body) = (big(&head, 12, 4), self.take(big(&head, 16, 4))?);
            expect(kind < REPLY_ERROR)?;
            if kind == REPLY_ACK {
                return Ok(replies);
            }
            replies.push(body);
        }
    }

    pub(super) fn read(&mut self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut filled = 0;
        self.request(
            COMMAND_READ,
            DO_NOT_FRAGMENT,
            offset,
            buffer.len() as u32,
            |connection, kind, length| {
                expect([CHUNK_DATA, CHUNK_HOLE].contains(&kind) && length >= 8)?;
                expect(big(&connection.take(8)?, 0, 8) == offset + filled as u64)?;
                let length = if kind == CHUNK_HOLE { big(&connection.take(4)?, 0, 4) } else { length - 8 };
                let part = buffer[filled..].get_mut(..length as usize).ok_or_else(unexpected)?;
                filled += part.len();
                if kind == CHUNK_HOLE {
                    part.fill(0);
                    return Ok(());
                }
                connection.stream.read_exact(part)
            },
        )?;
        expect(filled == buffer.len())
    }

    /// The lengths of the stretches that follow `offset`, each with whether it reads as zeros. They may
    /// cover less than was asked for, but never nothing.
    pub(super) fn status(&mut self, offset: u64, length: u32) -> io::Result<Vec<(u64, bool)>> {
        let mut stretches = Vec::new();
        self.request(COMMAND_BLOCK_STATUS, 0, offset, length, |connection, kind, length| {
            expect(kind == CHUNK_STATUS && length >= 4)?;
            let stretch = |bytes| (big(bytes, 0, 4), big(bytes, 4, 4) & READS_AS_ZEROS != 0);
            let body = connection.take(length)?;
            stretches.extend(body[4..].chunks_exact(8).map(stretch));
            Ok(())
        })?;
        expect(!stretches.is_empty() && stretches.iter().all(|stretch| stretch.0 > 0))?;
        Ok(stretches)
    }

    /// Sends a command, and has `chunk` read the body of each chunk of the reply, given its kind and length.
    fn request(
        &mut self,
        command: u16,
        flags: u16,
        offset: u64,
        length: u32,
        mut chunk: impl FnMut(&mut Self, u64, u64) -> io::Result<()>,
    ) -> io::Result<()> {
        let (magic, flags, command) =
            (REQUEST_MAGIC.to_be_bytes(), flags.to_be_bytes(), command.to_be_bytes());
        let request = [&magic[..], &flags, &command, &[0; 8], &offset.to_be_bytes(), &length.to_be_bytes()];
        let mut exchange = || {
            self.stream.get_mut().write_all(&request.concat())?;
            let mut outcome = Ok(());
            loop {
                let head = self.take(20)?;
                expect(big(&head, 0, 4) == CHUNK_MAGIC)?;
                match (big(&head, 6, 2), big(&head, 16, 4)) {
                    (CHUNK_NONE, _) => {}
                    (CHUNK_ERROR.., length) => {
                        outcome = self.take(length).map(|_| Err(io::ErrorKind::InvalidData.into()))?
                    }
                    (kind, length) => chunk(self, kind, length)?,
                }
                if big(&head, 4, 2) & LAST_CHUNK != 0 {
                    return Ok(outcome);
                }
            }
        };
        exchange().unwrap_or_else(|broken: io::Error| {
            // What is left of this reply must not be taken for the next.
            self.stream.get_ref().shutdown(Shutdown::Both).ok();
            Err(broken)
        })
    }

    fn take(&mut self, length: u64) -> io::Result<Vec<u8>> {
        expect(length <= MAX_PAYLOAD as u64)?;
        let mut bytes = vec![0; length as usize];
        self.stream.read_exact(&mut bytes).map(|()| bytes)
    }
}

fn expect(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(unexpected()) }
}

fn unexpected() -> io::Error {
    io::Error::other("it sent an unexpected reply")
}
