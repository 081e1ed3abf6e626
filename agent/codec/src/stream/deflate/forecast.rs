//! Foretells a stream's tokens by searching as gzip and zlib do. It follows the real tokens, so a miss costs only itself.

use serde::{Deserialize, Serialize};

use super::codes::Token;
use crate::delta::common_prefix;

const WINDOW: usize = 1 << 15;
const LONGEST: usize = 258;
/// Those packers keep room for a longest match in their window, and drop a shortest one from far away.
const FURTHEST: usize = WINDOW - LONGEST - 4;
const FAR_FOR_SHORTEST: usize = 4096;
/// For each level: the length from which the search is cut to a quarter, that from which no better match is sought at the
/// next byte, that which ends the search, and the most candidates.
const LEVELS: [[usize; 4]; 9] = [
    [4, 4, 8, 4],
    [4, 5, 16, 8],
    [4, 6, 32, 32],
    [4, 4, 16, 16],
    [8, 16, 32, 32],
    [8, 16, 128, 128],
    [8, 32, 128, 256],
    [32, 128, 258, 1024],
    [32, 258, 258, 4096],
];
/// Up to this level the first match is taken, and the inside of a long one is not remembered.
const GREEDY: u8 = 3;
/// A match's place among others is counted over so many candidates.
const MOST_HOPS: usize = 256;
/// Some content makes the highest levels a hundred times slower. So many candidates may be tried for each byte.
const STEPS_A_BYTE: usize = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Family {
    /// gzip, and zlib with its default memory.
    Classic,
    /// zlib with the most.
    Roomy,
    /// Those that hash four bytes, such as zlib-ng and Go's.
    Modern,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Packer {
    pub(super) family: Family,
    pub(super) level: u8,
}

pub(super) struct Forecast<'a> {
    content: &'a [u8],
    packer: Packer,
    limits: [usize; 4],
    /// For each hash the last place that has it, and for each place in the window the one before. 0 is none.
    last: Box<[u32; 1 << 16]>,
    earlier: Box<[u32; WINDOW]>,
    /// The places before this one have been remembered, or passed over.
    remembered: usize,
    /// A better match that was found one byte on, and its place.
    deferred: Option<(usize, Token)>,
    steps: usize,
}

impl<'a> Forecast<'a> {
    pub(super) fn new(content: &'a [u8], packer: Packer) -> Option<Self> {
        let limits = *LEVELS.get(usize::from(packer.level).checked_sub(1)?)?;
        let (last, earlier) = (vec![0; 1 << 16].try_into().ok()?, vec![0; WINDOW].try_into().ok()?);
        Some(Self { content, packer, limits, last, earlier, remembered: 0, deferred: None, steps: 0 })
    }

    /// The token that is likely to begin at `place`. None if the search has taken too long.
    pub(super) fn expected(&mut self, place: usize) -> Option<Token> {
        let deferred = self.deferred.take().filter(|deferred| deferred.0 == place);
        let found = deferred.map_or_else(|| self.search(place, 2), |deferred| deferred.1);
        if self.packer.level > GREEDY && found != Token::Literal && found.length() < self.limits[1] {
            let next = self.search(place + 1, found.length());
            self.deferred = (next != Token::Literal).then_some((place + 1, next));
        }
        let token = if self.deferred.is_some() { Token::Literal } else { found };
        (self.steps <= STEPS_A_BYTE * self.content.len().max(1 << 20)).then_some(token)
    }

    /// Takes note of the one that did begin there.
    pub(super) fn follow(&mut self, place: usize, token: Token) {
        if self.packer.level <= GREEDY
            && self.packer.family != Family::Modern
            && token.length() > self.limits[1]
        {
            self.remembered = place + token.length();
        }
    }

    /// The distances of the matches of this length at a place that has been [`Self::expected`], nearest first.
    pub(super) fn distances(&self, place: usize, length: u16) -> impl Iterator<Item = u16> {
        let wanted = self.content.get(place..place + usize::from(length));
        let candidates = self.candidates(place, WINDOW - 2).take(MOST_HOPS);
        candidates
            .filter(move |&from| wanted.is_some_and(|wanted| self.content[from..].starts_with(wanted)))
            .map(move |from| (place - from) as u16)
    }

    #[inline]
    fn candidates(&self, place: usize, furthest: usize) -> impl Iterator<Item = usize> {
        let earlier = |&place: &usize| Some(self.earlier[place % WINDOW] as usize);
        std::iter::successors(earlier(&place), earlier)
            .take_while(move |&from| from > 0 && from < place && place - from <= furthest)
    }

    /// The best match that is longer than `beaten`, or else a literal.
    #[inline]
    fn search(&mut self, place: usize, beaten: usize) -> Token {
        self.remember_through(place);
        let [good, _, nice, most] = self.limits;
        let wanted = self.content.get(place..self.content.len().min(place + LONGEST)).unwrap_or_default();
        let (mut length, mut distance, mut steps) = (beaten, 0, 0);
        for from in self.candidates(place, FURTHEST).take(if beaten >= good { most / 4 } else { most }) {
            steps += 1;
            let Some(end) = wanted.get(length - 1..=length) else { break };
            if self.content[from + length - 1..=from + length] == *end {
                let found = common_prefix(&self.content[from..], wanted);
                if found > length {
                    (length, distance) = (found, place - from);
                    if found >= nice {
                        break;
                    }
                }
            }
        }
        self.steps += steps;
        let is_too_short = length == 3
            && (self.packer.family == Family::Modern
                || self.packer.level > GREEDY && distance > FAR_FOR_SHORTEST);
        if distance == 0 || is_too_short {
            Token::Literal
        } else {
            Token::Match { length: length as u16, distance: distance as u16 }
        }
    }

    #[inline]
    fn remember_through(&mut self, place: usize) {
        for place in self.remembered..=place {
            let hash = match (self.packer.family, self.content.get(place..).unwrap_or_default()) {
                (Family::Classic, &[a, b, c, ..]) => {
                    Some((u32::from(a) << 10 ^ u32::from(b) << 5 ^ u32::from(c)) as u16 & 0x7fff)
                }
                (Family::Roomy, &[a, b, c, ..]) => {
                    Some((u32::from(a) << 12 ^ u32::from(b) << 6 ^ u32::from(c)) as u16)
                }
                (Family::Modern, &[a, b, c, d, ..]) => {
                    Some((u32::from_le_bytes([a, b, c, d]).wrapping_mul(0x9e37_79b1) >> 16) as u16)
                }
                _ => None,
            };
            self.earlier[place % WINDOW] =
                hash.map_or(0, |hash| std::mem::replace(&mut self.last[usize::from(hash)], place as u32));
        }
        self.remembered = self.remembered.max(place + 1);
    }
}
