//! Guesses what a guest will read next: the rest of what it is reading in a row, and what an earlier boot read.

use std::collections::VecDeque;

use blockferry_model::block::{Extent, Position};

const STREAMS: usize = 4;
/// A read goes on with a stream if it begins this near to its end. A guest has several in flight.
const NEAR: u64 = 64;
/// A shorter stream is not read ahead of.
const SHORTEST: u64 = 64;
/// Services start side by side, so a boot may yet read this many spans before the one that it has missed.
const STRAGGLERS: usize = 16;

#[derive(Default)]
pub(super) struct Foresight {
    /// The spans of a boot order that are to come from elsewhere, and how far the guest is thought to be in it.
    order: Vec<Extent>,
    cursor: usize,
    /// The latest first.
    streams: VecDeque<Stream>,
}

#[derive(Clone, Copy)]
struct Stream {
    read: Extent,
    wished_until: Position,
}

impl Foresight {
    pub(super) fn follow(&mut self, order: Vec<Extent>) {
        (self.order, self.cursor) = (order, 0);
    }

    /// The guest has had to wait for a span. Says whether that changes the wishes.
    pub(super) fn missed(&mut self, span: Extent) -> bool {
        let place = self.order.iter().position(|&stop| stop == span);
        place.map(|place| self.cursor = place.saturating_sub(STRAGGLERS)).is_some()
    }

    /// The same for any read.
    pub(super) fn saw(&mut self, read: Extent) -> bool {
        let goes_on = |stream: &Stream| stream.read.end().0.abs_diff(read.start.0) <= NEAR;
        let mut stream =
            match self.streams.iter().position(goes_on).and_then(|place| self.streams.remove(place)) {
                Some(stream) => {
                    Stream { read: (stream.read.start..read.end().max(stream.read.end())).into(), ..stream }
                }
                None => Stream { read, wished_until: read.end() },
            };
        let ahead = if stream.read == read { 0 } else { lead(stream.read.blocks) };
        let is_due = ahead > 0 && stream.wished_until < stream.read.end() + ahead * 3 / 4;
        if is_due {
            stream.wished_until = stream.read.end() + ahead;
        }
        self.streams.push_front(stream);
        self.streams.truncate(STREAMS);
        is_due
    }

    /// The most pressing first.
    pub(super) fn wishes(&self) -> impl Iterator<Item = Extent> {
        let streams = self.streams.iter().filter(|stream| stream.wished_until > stream.read.end());
        let (passed, coming) = self.order.split_at(self.cursor);
        streams
            .map(|stream| (stream.read.end()..stream.wished_until).into())
            .chain(coming.iter().chain(passed).copied())
    }
}

/// How far to read ahead of a stream of so many blocks. What lies past a file's end is wasted, so a short one gets little.
fn lead(blocks: u64) -> u64 {
    if blocks < SHORTEST { 0 } else { (blocks / 4).min(512).max(blocks / 8).min(16_384) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_ahead_of_a_stream_among_other_reads_and_never_by_more_than_a_quarter_of_it() {
        let mut foresight = Foresight::default();
        for step in 0..400 {
            foresight.saw(Position(1_000_000 + step * 7919).extent(200));
            foresight.saw(Position(16 * step).extent(16));
            let (read, wishes) = (16 * (step + 1), Vec::from_iter(foresight.wishes()));
            assert_eq!(wishes.len(), usize::from(read >= SHORTEST), "{step}");
            assert!(wishes.iter().all(|wish| wish.start.0 == read && wish.blocks <= read / 4), "{wishes:?}");
        }
    }

    #[test]
    fn an_order_goes_on_from_where_the_guest_is_and_what_that_has_skipped_comes_last() {
        let (mut foresight, span) = (Foresight::default(), |number: u64| Position(10 * number).extent(10));
        foresight.follow((0..100).map(span).collect());
        assert!(foresight.missed(span(66)) && !foresight.missed(span(100)));
        assert!(foresight.wishes().eq((50..100).chain(0..50).map(span)));
    }
}
