//! Corrections, coded by a model that sees the old bytes. It takes longer than runs of digits do, for far fewer bytes.
//!
//! The old bytes tell where an address lies, and what became of the same address elsewhere. No instruction set or file
//! format is known here: all is learned, anew for each delta.

mod arithmetic;
mod contexts;
mod digits;
mod mixer;

use std::ops::Range;

use arithmetic::{Chance, Coder, Reader, Writer};
use contexts::Trail;
use digits::Digits;
use mixer::{Counter, History, Mixer, extended};

use super::Excerpt;

/// An excerpt is gone through in cells of so many bytes. One bit says that a cell needs no correction.
const CELL: usize = 128;
/// A byte with less of a chance to differ gets only the quick guesses.
const PLAINLY_SAME: Chance = 2000;
const FLAG_BITS: u32 = 20;

/// Corrects `copied`, which has the excerpts in their places and zeros between, and gives what it takes to repeat that.
pub(super) fn write(new: &[u8], copied: &mut [u8], excerpts: &[Excerpt]) -> Vec<u8> {
    let mut model = Model::new(Writer::new());
    model.correct(Some(new), copied, excerpts);
    model.coder.finish()
}

/// Any bytes give some result.
pub(super) fn apply(coded: &[u8], copied: &mut [u8], excerpts: &[Excerpt]) {
    Model::new(Reader::new(coded)).correct(None, copied, excerpts);
}

struct Model<C> {
    coder: C,
    trail: Trail,
    /// By whether the last cells had corrections.
    cells: Vec<Counter>,
    /// Two quick guesses at whether a byte differs, and what each pair of them has turned out to mean.
    guesses: [Vec<Counter>; 2],
    verdicts: Vec<Counter>,
    /// For each context, whether bytes differed.
    flags: Vec<History>,
    flag_mixer: Mixer,
    digits: Digits,
}

impl<C: Coder> Model<C> {
    fn new(coder: C) -> Self {
        Self {
            coder,
            trail: Trail::new(),
            cells: vec![Counter::EVEN; 1 << 10],
            guesses: [(); 2].map(|()| vec![Counter::EVEN; 1 << 16]),
            verdicts: vec![Counter::EVEN; 1 << 8],
            flags: vec![0; 1 << FLAG_BITS],
            flag_mixer: Mixer::new(contexts::SITUATIONS),
            digits: Digits::new(),
        }
    }

    /// Only a writer has the `new` bytes.
    fn correct(&mut self, new: Option<&[u8]>, bytes: &mut [u8], excerpts: &[Excerpt]) {
        let mut latest = 0;
        for excerpt in excerpts {
            self.trail.enter(excerpt);
            let Range { start, end } = excerpt.place();
            for cell in (start..end).step_by(CELL).map(|at| at..end.min(at + CELL)) {
                let differs = new.is_some_and(|new| new[cell.clone()] != bytes[cell.clone()]);
                let edges = usize::from(cell.start == start) << 9 | usize::from(cell.end == end) << 8;
                let differs = self.cells[edges | latest].code(&mut self.coder, differs);
                latest = (latest << 1 | usize::from(differs)) & 0xff;
                for at in cell.filter(|_| differs) {
                    self.trail.reach(bytes, at);
                    let digit =
                        self.code(bytes, at, new.map_or(0, |new| self.trail.digit_for(bytes[at], new[at])));
                    self.trail.correct(bytes, at, digit);
                }
            }
        }
    }

    #[inline]
    fn code(&mut self, bytes: &[u8], at: usize, digit: u8) -> u8 {
        let [one, other] = self.trail.quick_contexts(bytes, at).map(usize::from);
        let rarity = |counter: Counter| counter.chance().leading_zeros() as usize;
        let pair = rarity(self.guesses[0][one]) << 4 | rarity(self.guesses[1][other]);
        let hint = self.verdicts[pair].chance();
        let (differs, contexts) = if hint < PLAINLY_SAME {
            (self.coder.code(digit != 0, hint), None)
        } else {
            let (contexts, situation) = self.trail.contexts(bytes, at);
            let places = contexts.map(|context| (context >> (32 - FLAG_BITS)) as usize);
            let histories = places.map(|place| self.flags[place]);
            let differs = self.flag_mixer.code(&mut self.coder, digit != 0, &histories, hint, situation);
            places
                .into_iter()
                .zip(histories)
                .for_each(|(place, history)| self.flags[place] = extended(history, differs));
            (differs, Some((contexts, situation)))
        };
        self.guesses[0][one].learn(differs);
        self.guesses[1][other].learn(differs);
        self.verdicts[pair].learn(differs);
        if !differs {
            return 0;
        }
        let (contexts, situation) = contexts.unwrap_or_else(|| self.trail.contexts(bytes, at));
        self.digits.code(&mut self.coder, digit, &contexts, situation)
    }
}
