//! Deflate, whose packers all differ. The tokens are foretold as the nearest known packer would choose them, and only those
//! that then differ are sent, with the stream's own block headers.
//!
//! The `preflate-rs` crate does the same, but prints to standard output when a stream defeats it.

mod blocks;
mod codes;
mod forecast;

use codes::Token;
use forecast::{Family, Forecast, Packer};
use serde::{Deserialize, Serialize};

use super::misses::{Misses, Tally};
use crate::Pulse;

/// Likeliest first.
const PACKERS: [(Family, &[u8]); 3] = [
    (Family::Classic, &[6, 9, 1, 5, 2, 3, 4, 7, 8]),
    (Family::Roomy, &[9, 6]),
    (Family::Modern, &[6, 9, 1, 3, 5]),
];
const PROBE_BYTES: usize = 256 << 10;
/// A packer that misses less than one token in so many ends the search.
const GOOD_ENOUGH: usize = 2000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Method {
    packer: Packer,
    /// Each is the token's length, then for a match its place among those as long counted from 1, or 0 and its distance.
    misses: Misses,
}

/// Holds the tokens against a packer's, for as long as `go_on` says. Gives the skeleton too, if that is to the end.
fn compare(
    packer: Packer,
    packed: &[u8],
    plain: &[u8],
    go_on: impl Fn(usize, &Tally) -> bool,
) -> Option<(Tally, Option<Vec<u8>>)> {
    let (mut forecast, mut tally) = (Forecast::new(plain, packer)?, Tally::default());
    let skeleton = blocks::read(packed, |place, token| {
        match token {
            _ if forecast.expected(place)? == token => tally.hit(),
            Token::Literal => tally.miss(&[1]),
            Token::Match { length, distance } => {
                match forecast.distances(place, length).position(|each| each == distance) {
                    Some(hops) => tally.miss(&[length.into(), hops as u32 + 1]),
                    None => tally.miss(&[length.into(), 0, distance.into()]),
                }
            }
        }
        forecast.follow(place, token);
        go_on(place, &tally).then_some(())
    });
    Some((tally, skeleton))
}

impl Method {
    pub(super) fn find(packed: &[u8], plain: &[u8], pulse: &Pulse) -> Option<Self> {
        let packers = PACKERS
            .into_iter()
            .flat_map(|(family, levels)| levels.iter().map(move |&level| Packer { family, level }));
        let (mut best, mut fewest) = (None, usize::MAX);
        for packer in packers {
            let (tally, skeleton) =
                compare(packer, packed, plain, |place, tally| place < PROBE_BYTES && tally.misses < fewest)?;
            let is_good = tally.misses < fewest && tally.misses * GOOD_ENOUGH <= tally.hits;
            if tally.misses < fewest {
                (fewest, best) = (tally.misses, Some((packer, tally, skeleton)));
            }
            if is_good {
                break;
            }
        }
        let (packer, mut tally, mut skeleton) = best?;
        if skeleton.is_none() {
            let go_on = |_, tally: &Tally| {
                !(tally.hits + tally.misses).is_multiple_of(1 << 16) || pulse.beat().is_some()
            };
            (tally, skeleton) = compare(packer, packed, plain, go_on)?;
        }
        Some(Self { packer, misses: tally.finish(skeleton?, packed.len())? })
    }

    pub(super) fn pack(&self, plain: &[u8], length: usize) -> Option<Vec<u8>> {
        let (mut forecast, (skeleton, mut misses)) =
            (Forecast::new(plain, self.packer)?, self.misses.read(length)?);
        blocks::write(&skeleton, plain, |place| {
            let mut token = forecast.expected(place)?;
            if misses.is_next() {
                token = match misses.number(0)? as u16 {
                    1 => Token::Literal,
                    length @ 3..=258 => match misses.number(1)?.checked_sub(1) {
                        Some(hops) => Token::Match {
                            length,
                            distance: forecast.distances(place, length).nth(hops as usize)?,
                        },
                        None => Token::Match { length, distance: misses.number(2)? as u16 },
                    },
                    _ => return None,
                };
            }
            forecast.follow(place, token);
            Some(token)
        })
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.misses.stored_bytes()
    }
}
