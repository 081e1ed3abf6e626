//! The content of one file in a tar, holes included.

use std::{
    collections::VecDeque,
    io::{self, BufRead, BufReader, Read},
    path::PathBuf,
};

/// About 64 MiB of map.
const MAX_PIECES: u64 = 1 << 22;

/// Fails where the archive ends too soon, which the tar crate takes for the end of the file. It also reads
/// the sparse files that bsdtar and `tar --posix` write, of which that crate knows only GNU's older kind.
pub(super) struct Member<R> {
    pub(super) name: PathBuf,
    stored: BufReader<R>,
    /// The stretches that are stored, as offsets and lengths. The rest is zeros.
    pieces: VecDeque<(u64, u64)>,
    offset: u64,
    size: u64,
}

impl<'a, R: Read> Member<tar::Entry<'a, R>> {
    pub(super) fn new(mut entry: tar::Entry<'a, R>) -> io::Result<Self> {
        let (mut name, mut size) = (entry.path()?.into_owned(), entry.size());
        let (mut is_sparse, mut has_map) = (false, false);
        for field in entry.pax_extensions()?.into_iter().flatten().flatten() {
            let Some(key) = field.key().ok().and_then(|key| key.strip_prefix("GNU.sparse.")) else {
                continue;
            };
            let value = String::from_utf8_lossy(field.value_bytes());
            is_sparse = true;
            match key {
                "major" => has_map = value == "1",
                "name" => name = value.as_ref().into(),
                "realsize" => size = value.parse().map_err(|_| bad_map())?,
                _ => {}
            }
        }
        if is_sparse && !has_map {
            let advice = "it has a sparse file of an early kind; unpack it with tar";
            return Err(io::Error::new(io::ErrorKind::Unsupported, advice));
        }
        let mut stored = BufReader::new(entry);
        let pieces = if has_map { read_map(&mut stored, size)? } else { [(0, size)].into() };
        Ok(Self { name, stored, pieces, offset: 0, size })
    }
}

/// The map is a count and that many offsets and lengths, a line each, padded to a tar block.
fn read_map(stored: &mut impl BufRead, size: u64) -> io::Result<VecDeque<(u64, u64)>> {
    let mut taken = 0_usize;
    let mut number = || -> io::Result<u64> {
        let mut line = String::new();
        taken += stored.by_ref().take(21).read_line(&mut line)?;
        line.strip_suffix('\n').and_then(|line| line.parse().ok()).ok_or_else(bad_map)
    };
    let (mut pieces, mut end) = (VecDeque::new(), 0);
    for _ in 0..Some(number()?).filter(|&count| count <= MAX_PIECES).ok_or_else(bad_map)? {
        let (offset, length) = (number()?, number()?);
        end = offset.checked_add(length).filter(|&next| offset >= end && next <= size).ok_or_else(bad_map)?;
        pieces.push_back((offset, length));
    }
    stored.read_exact(&mut vec![0; taken.next_multiple_of(512) - taken])?;
    Ok(pieces)
}

fn bad_map() -> io::Error {
    io::Error::other("the map of a sparse file is wrong")
}

impl<R: Read> Read for Member<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.pieces.front().is_some_and(|(start, length)| start + length <= self.offset) {
            self.pieces.pop_front();
        }
        let (start, length) = self.pieces.front().copied().unwrap_or((self.size, 0));
        let in_hole = self.offset < start;
        let left = if in_hole { start } else { start + length } - self.offset;
        let wanted = left.min(buffer.len() as u64) as usize;
        let read = if in_hole || wanted == 0 {
            buffer[..wanted].fill(0);
            wanted
        } else {
            Some(self.stored.read(&mut buffer[..wanted])?)
                .filter(|&read| read > 0)
                .ok_or(io::ErrorKind::UnexpectedEof)?
        };
        self.offset += read as u64;
        Ok(read)
    }
}
