//! A buffered reader that can be asked what comes next.

use std::io::{self, BufRead, Read};

const CHUNK: usize = 256 << 10;

pub(super) struct Lookahead<'a> {
    inner: Box<dyn Read + 'a>,
    buffer: Vec<u8>,
    /// How much of the buffer has been given out.
    taken: usize,
    /// A reader has asked for more than there is.
    pub(super) ran_out: bool,
}

impl<'a> Lookahead<'a> {
    pub(super) fn new(inner: impl Read + 'a) -> Self {
        Self { inner: Box::new(inner), buffer: Vec::new(), taken: 0, ran_out: false }
    }

    /// The next `length` bytes, or all that are left. They stay to be read.
    pub(super) fn peek(&mut self, length: usize) -> io::Result<&[u8]> {
        let held = self.buffer.len() - self.taken;
        if held < length {
            self.buffer.drain(..std::mem::take(&mut self.taken));
            self.inner.by_ref().take((length - held) as u64).read_to_end(&mut self.buffer)?;
        }
        let rest = &self.buffer[self.taken..];
        Ok(&rest[..length.min(rest.len())])
    }

    /// Takes back what a decoder read beyond its own data.
    pub(super) fn unread(&mut self, bytes: Vec<u8>) {
        self.buffer.splice(..std::mem::take(&mut self.taken), bytes);
    }

    pub(super) fn skip_zeros(&mut self) -> io::Result<()> {
        loop {
            let zeros = self.fill_buf()?.iter().take_while(|&&byte| byte == 0).count();
            if zeros == 0 {
                return Ok(());
            }
            self.consume(zeros);
        }
    }
}

impl BufRead for Lookahead<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.taken == self.buffer.len() {
            self.ran_out = self.peek(CHUNK)?.is_empty();
        }
        Ok(&self.buffer[self.taken..])
    }

    fn consume(&mut self, length: usize) {
        self.taken += length;
    }
}

impl Read for Lookahead<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // A large read need not be copied twice.
        if self.taken == self.buffer.len() && buffer.len() >= CHUNK {
            return self.inner.read(buffer).inspect(|&read| self.ran_out = read == 0);
        }
        let read = self.fill_buf()?.read(buffer)?;
        self.consume(read);
        Ok(read)
    }
}
