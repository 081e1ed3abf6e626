//! The bytes of a volume that one inode has, in the same terms for every file system.

use std::ops::Range;

use super::doubt::{Believed, Doubt};

/// About 50 MB of them.
const MAX_PIECES: usize = 1 << 21;

#[derive(Default)]
pub(super) struct Inode {
    /// Its length, if it is a user's regular file.
    pub(super) file_length: Option<u64>,
    /// In the order of its map.
    pub(super) pieces: Vec<Piece>,
}

pub(super) struct Piece {
    /// Where in the file these bytes are read. None for the map itself, attributes, and space not yet written.
    pub(super) at: Option<u64>,
    pub(super) bytes: Range<u64>,
}

/// Takes each inode in use, or the reason that some could not be read. Its own error ends the walk.
pub(super) type Visit<'a> = &'a mut dyn FnMut(Believed<Inode>) -> Believed<()>;

impl Inode {
    pub(super) fn add(&mut self, at: Option<u64>, bytes: Range<u64>) -> Believed<()> {
        let is_full = self.pieces.len() == MAX_PIECES;
        match self.pieces.last_mut() {
            Some(last) if last.bytes.end == bytes.start && last.end() == at => last.bytes.end = bytes.end,
            _ if is_full => return Err(Doubt::TooLarge),
            _ => self.pieces.push(Piece { at, bytes }),
        }
        Ok(())
    }

    /// A regular file's content in its own order, as far as its end or its first hole.
    pub(super) fn content(&self) -> Vec<Range<u64>> {
        let (length, mut done) = (self.file_length.unwrap_or(0), 0);
        let mut content: Vec<Range<u64>> = Vec::new();
        for piece in self.pieces.iter().filter(|piece| piece.at.is_some()) {
            if piece.at != Some(done) || done == length {
                break;
            }
            let taken = (piece.bytes.end - piece.bytes.start).min(length - done);
            match content.last_mut() {
                Some(last) if last.end == piece.bytes.start => last.end += taken,
                _ => content.push(piece.bytes.start..piece.bytes.start + taken),
            }
            done += taken;
        }
        content
    }
}

impl Piece {
    fn end(&self) -> Option<u64> {
        self.at.map(|at| at.saturating_add(self.bytes.end - self.bytes.start))
    }
}
