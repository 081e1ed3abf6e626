//! Foretells a frame's sequences from another frame of the same content.

use std::iter::Peekable;

use super::{
    frame::Reader,
    sequences::{Latest, Sequence},
};

/// A sequence's match, in terms that do not depend on those before it.
#[derive(Clone, Copy)]
struct Match {
    start: usize,
    length: u32,
    distance: u32,
    /// It was named as one of the latest.
    repeats: bool,
}

pub(super) struct Forecast<'a> {
    matches: Peekable<Box<dyn Iterator<Item = Match> + 'a>>,
    /// Where the real frame has come to, and its latest distances.
    pub(super) position: usize,
    latest: Latest,
}

impl<'a> Forecast<'a> {
    pub(super) fn from(frame: &'a [u8]) -> Option<Self> {
        let mut latest = Latest::default();
        let matches = Reader::new(frame)?.flat_map(move |block| {
            let mut end = block.start;
            Vec::from_iter(block.sequences.into_iter().map(|sequence| {
                let (start, length) = (end + sequence.literals as usize, sequence.length);
                end = start + length as usize;
                Match { start, length, distance: latest.follow(sequence), repeats: sequence.offset <= 3 }
            }))
        });
        let matches: Box<dyn Iterator<Item = Match>> = Box::new(matches);
        Some(Self { matches: matches.peekable(), position: 0, latest: Latest::default() })
    }

    /// The sequence that is likely to come next.
    pub(super) fn expected(&mut self) -> Option<Sequence> {
        while self.matches.next_if(|next| next.start < self.position).is_some() {}
        let Match { start, length, distance, repeats } = *self.matches.peek()?;
        let literals = (start - self.position) as u32;
        let named = self.latest.meanings(literals).iter().position(|&latest| repeats && latest == distance);
        Some(Sequence {
            literals,
            length,
            offset: named.map_or(distance.wrapping_add(3), |place| place as u32 + 1),
        })
    }

    /// Takes note of the one that did come.
    pub(super) fn follow(&mut self, sequence: Sequence) {
        self.latest.follow(sequence);
        self.position += sequence.literals as usize + sequence.length as usize;
    }
}
