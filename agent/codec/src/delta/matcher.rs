//! Finds long, nearly equal stretches of a window in new bytes.
//!
//! It follows one alignment for as long as most bytes agree. Where they do not, it looks for a seed that does clearly
//! better, and carries that back as far as it is better too.

use std::ops::Range;

use super::{Excerpt, Search, common_prefix, seeds::Seeds};

/// An excerpt scores 1 for each byte that agrees, and -1 for each that does not. It ends at its best score once it has
/// fallen so far below that.
const MOST_DEFICIT: usize = 32;
/// Another alignment takes over if, where it is exact, so many more bytes agree.
const MARGIN: usize = 4;
/// The score that pays for naming an excerpt, if it is near the last and if not.
const WORTH_NEAR: usize = 24;
const WORTH_FAR: usize = 36;
const NEAR: usize = 1 << 10;
/// So many exact bytes bring the last alignment back.
const RESUMES: usize = 12;
/// An excerpt is carried back no further than this past where it last gained.
const LONGEST_TIE: usize = 256;

pub(crate) struct Matcher<'a> {
    window: &'a [u8],
    seeds: Seeds<'a>,
    search: Search,
}

/// An excerpt that may still grow.
#[derive(Clone, Copy)]
struct Following {
    /// Add this to a place in the new bytes to get the window's.
    shift: isize,
    start: usize,
    /// Where it has been best to end it so far.
    end: usize,
    /// How much worse it would be to end it where the search is.
    deficit: usize,
}

impl<'a> Matcher<'a> {
    pub(crate) fn new(window: &'a [u8], search: Search) -> Self {
        Self { window, seeds: Seeds::of(window, search), search }
    }

    /// Excerpts of the window for a `part` of `new`, in order. Their base is 0.
    pub(crate) fn excerpts(&self, new: &[u8], part: Range<usize>) -> Vec<Excerpt> {
        let (new, mut at, mut excerpts) = (&new[..part.end], part.start, Vec::<Excerpt>::new());
        let (mut following, mut last_shift, mut misses) = (None::<Following>, 0, 0);
        while at < new.len() && !self.window.is_empty() {
            if let Some(current) = &mut following {
                let run = common_prefix(self.from(at, current.shift), &new[at..]);
                (at, current.deficit) = (at + run, current.deficit.saturating_sub(run));
                if current.deficit == 0 {
                    current.end = at;
                }
                current.deficit += 1;
                if current.deficit > MOST_DEFICIT || at == new.len() {
                    self.keep(*current, new, &mut excerpts);
                    (following, misses) = (None, 0);
                    continue;
                }
            }
            let better = self.better(new, at, following.map(|current| current.shift), last_shift);
            let Some((shift, length)) = better else {
                // Where nothing is found, look ever less often. Steps of every length meet the index's stride.
                misses += usize::from(following.is_none());
                at += if following.is_some() {
                    1
                } else {
                    (1 + (misses >> (7 + self.search as usize))).min(64)
                };
                continue;
            };
            let floor = excerpts.last().map_or(part.start, |last| last.place().end);
            let start = self.carried_back(new, at, shift, following, floor);
            if let Some(current) = following {
                self.keep(Following { end: current.end.min(start), ..current }, new, &mut excerpts);
            }
            at += length;
            (following, last_shift) = (Some(Following { shift, start, end: at, deficit: 0 }), shift);
        }
        following.into_iter().for_each(|current| self.keep(current, new, &mut excerpts));
        excerpts
    }

    /// The window's bytes from where a place in the new ones is aligned to.
    #[inline]
    fn from(&self, at: usize, shift: isize) -> &[u8] {
        self.window.get(at.wrapping_add_signed(shift)..).unwrap_or_default()
    }

    /// An alignment that beats the `current` one here, and for how long it is exact.
    #[inline]
    fn better(&self, new: &[u8], at: usize, current: Option<isize>, last: isize) -> Option<(isize, usize)> {
        if current.is_none() {
            // After a stretch that was replaced by one as long, the last alignment holds again.
            let length = common_prefix(self.from(at, last), &new[at..]);
            if length >= RESUMES {
                return Some((last, length));
            }
        }
        let (from, length) = self.seeds.longest(&new[at..], at.saturating_add_signed(last))?;
        let agreeing = current.map_or(0, |shift| agreeing(self.from(at, shift), &new[at..at + length]));
        (length >= agreeing + MARGIN).then_some((from as isize - at as isize, length))
    }

    /// Where an excerpt that is exact from `at` on had best begin.
    fn carried_back(
        &self,
        new: &[u8],
        at: usize,
        shift: isize,
        current: Option<Following>,
        floor: usize,
    ) -> usize {
        let score = |place: usize, shift| {
            if self.from(place, shift).first() == Some(&new[place]) { 1 } else { -1_isize }
        };
        let floor = current.map_or(floor, |current| current.start).max((-shift).max(0) as usize);
        let (mut start, mut sum, mut best) = (at, 0, 0);
        for place in (floor..at).rev() {
            let taken = current.filter(|current| place < current.end);
            sum += score(place, shift) - taken.map_or(0, |current| score(place, current.shift));
            // To do without an excerpt altogether saves naming it.
            let saved = if taken.is_some_and(|current| place == current.start) { 8 } else { 0 };
            if sum + saved > best {
                (start, best) = (place, sum + saved);
            } else if best - sum > MOST_DEFICIT as isize || start - place > LONGEST_TIE {
                break;
            }
        }
        start
    }

    /// Adds an excerpt, if it saves more than it takes to name it.
    fn keep(&self, found: Following, new: &[u8], excerpts: &mut Vec<Excerpt>) {
        let (at, length) = (found.start, found.end.saturating_sub(found.start));
        let last = excerpts.last().map(|last| last.from as isize - last.at as isize);
        let is_near = last.is_some_and(|last| last.abs_diff(found.shift) < NEAR);
        let worth = if is_near { WORTH_NEAR } else { WORTH_FAR };
        let is_worth = length > NEAR
            || 2 * agreeing(self.from(at, found.shift), &new[at..at + length]) >= length + worth;
        if is_worth {
            excerpts.push(Excerpt { at, length, base: 0, from: at.wrapping_add_signed(found.shift) as u64 });
        }
    }
}

fn agreeing(one: &[u8], other: &[u8]) -> usize {
    one.iter().zip(other).map(|(one, other)| u32::from(one == other)).sum::<u32>() as usize
}
