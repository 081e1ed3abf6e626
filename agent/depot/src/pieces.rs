//! Reads many pieces of objects with few requests.

use std::ops::Range;

use blockferry_model::failure::{Kind, Result};
use bytes::{Bytes, BytesMut};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};

use crate::{
    depot::{Depot, Part},
    format::Object,
    store::{AT_ONCE, Body},
};

/// A gap this short costs less than the head and the round trip of another request.
const SHORT_GAP: u64 = 16 << 10;
/// Beyond so many rounds of requests, and one request for each full range, the shortest gaps are read too.
const MOST_ROUNDS: usize = 12;
/// Several connections fill a long link better than one, so a range ends once it has this much.
const FULL_RANGE: u64 = 8 << 20;

/// Some bytes of an object, and what they are to the caller.
pub(crate) struct Piece<T> {
    pub(crate) object: Object,
    pub(crate) bytes: Range<u64>,
    pub(crate) label: T,
}

/// A request that fails gives one error, in place of the rest of its pieces.
pub(crate) type Pieces<'a, T> = BoxStream<'a, Result<(Piece<T>, Bytes)>>;

impl Depot {
    /// The pieces of one object must be together, and in order. They come in any order.
    pub(crate) fn read_at_once<'a, T: Send + 'a>(
        &'a self,
        part: Part,
        pieces: Vec<Piece<T>>,
    ) -> Pieces<'a, T> {
        let requests = requests(pieces, self.heeds_ranges().then_some(FULL_RANGE));
        stream::iter(requests)
            .flat_map_unordered(AT_ONCE, move |pieces| self.read_range(part, pieces))
            .boxed()
    }

    /// The same, but they come as they are listed.
    pub(crate) fn read_in_order<'a, T: Send + 'a>(
        &'a self,
        part: Part,
        pieces: Vec<Piece<T>>,
    ) -> Pieces<'a, T> {
        let requests = requests(pieces, self.heeds_ranges().then_some(u64::MAX));
        stream::iter(requests).flat_map(move |pieces| self.read_range(part, pieces)).boxed()
    }

    fn read_range<'a, T: Send + 'a>(&'a self, part: Part, pieces: Vec<Piece<T>>) -> Pieces<'a, T> {
        let (object, range) = (pieces[0].object, pieces[0].bytes.start..pieces[pieces.len() - 1].bytes.end);
        let cutter = Cutter { at: range.start, body: self.read(object, range), chunk: Bytes::new() };
        let pieces =
            stream::try_unfold((cutter, pieces.into_iter()), |(mut cutter, mut pieces)| async move {
                let Some(piece) = pieces.next() else { return Ok(None) };
                let bytes = cutter.take(piece.bytes.clone()).await?;
                Ok(Some(((piece, bytes), (cutter, pieces))))
            });
        pieces.map_err(move |failure| self.about_object(part, object, failure)).boxed()
    }
}

/// Groups pieces into requests. With no length at which a range is `full`, each object has one.
fn requests<T>(pieces: Vec<Piece<T>>, full: Option<u64>) -> Vec<Vec<Piece<T>>> {
    let gap = |one: &Piece<T>, next: &Piece<T>| {
        next.bytes.start.checked_sub(one.bytes.end).filter(|_| one.object == next.object)
    };
    let mut gaps = Vec::from_iter(pieces.windows(2).filter_map(|pair| gap(&pair[0], &pair[1])));
    gaps.sort_unstable_by(|one, other| other.cmp(one));
    let bytes: u64 = pieces.iter().map(|piece| piece.bytes.end - piece.bytes.start).sum();
    let skipped = MOST_ROUNDS * AT_ONCE + (bytes / FULL_RANGE) as usize;
    let longest_read = gaps.get(skipped).map_or(SHORT_GAP, |&gap| gap.max(SHORT_GAP));

    let mut requests = Vec::<Vec<Piece<T>>>::new();
    for piece in pieces {
        let has_room = |request: &&mut Vec<Piece<T>>| {
            let (first, last) = (&request[0], &request[request.len() - 1]);
            gap(last, &piece).is_some_and(|gap| {
                full.is_none_or(|full| gap <= longest_read && last.bytes.end - first.bytes.start < full)
            })
        };
        match requests.last_mut().filter(has_room) {
            Some(request) => request.push(piece),
            None => requests.push(vec![piece]),
        }
    }
    requests
}

/// Cuts pieces out of a body.
struct Cutter<'a> {
    body: Body<'a>,
    /// What has come of it and is not used yet, and where in the object that begins.
    chunk: Bytes,
    at: u64,
}

impl Cutter<'_> {
    async fn take(&mut self, range: Range<u64>) -> Result<Bytes> {
        let mut piece = BytesMut::with_capacity((range.end - range.start) as usize);
        while self.at < range.end {
            if self.chunk.is_empty() {
                self.chunk =
                    self.body.try_next().await?.ok_or_else(|| Kind::Interrupted.because("it ended early"))?;
            }
            let end = if self.at < range.start { range.start } else { range.end };
            let part = self.chunk.split_to(self.chunk.len().min((end - self.at) as usize));
            if self.at >= range.start {
                piece.extend_from_slice(&part);
            }
            self.at += part.len() as u64;
        }
        Ok(piece.freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bytes that each request reads, for pieces of 1,000 bytes with these gaps before them.
    fn lengths(gaps: impl Iterator<Item = u64>, full: Option<u64>) -> Vec<u64> {
        let pieces = gaps.scan(0, |end, gap| {
            *end += gap + 1000;
            Some(Piece { object: Object::of(b""), bytes: *end - 1000..*end, label: () })
        });
        let length = |pieces: Vec<Piece<()>>| pieces[pieces.len() - 1].bytes.end - pieces[0].bytes.start;
        requests(pieces.collect(), full).into_iter().map(length).collect()
    }

    #[test]
    fn short_gaps_are_read_and_long_ones_only_to_keep_the_requests_few() {
        assert_eq!(
            lengths([0, 0, SHORT_GAP, SHORT_GAP + 1].into_iter(), Some(FULL_RANGE)),
            [3000 + SHORT_GAP, 1000]
        );
        assert_eq!(lengths([0; 5].into_iter(), Some(2000)), [2000, 2000, 1000]);
        assert_eq!(lengths([0, 1 << 25].into_iter(), None), [2000 + (1 << 25)]);
        let scattered = lengths((0..1000).map(|index| 20_000 + index * 7919 % 1000), Some(FULL_RANGE));
        assert_eq!(scattered.len(), MOST_ROUNDS * AT_ONCE + 1);
    }
}
