//! Learns chances, and weighs those of several contexts into one.
//!
//! Both ends must get the same numbers on any processor. So there are only the four operations whose results IEEE 754
//! fixes, in a fixed order.

use std::sync::LazyLock;

use super::arithmetic::{Chance, Coder};

/// Contexts that have their say on each bit.
pub(super) const CONTEXTS: usize = 11;
const INPUTS: usize = CONTEXTS + 1;
/// Odds are kept as natural logarithms, up to this much either way, and looked up in so many steps for each 1.
const MOST_ODDS: f32 = 11.0;
const STEPS: f32 = 128.0;
/// How fast an error changes the weights and the meanings, and the least that does.
const WEIGHT_RATE: f32 = 0.003;
const MEANING_RATE: f32 = 0.05;
const NO_ERROR: f32 = 0.002;

struct Curves {
    chances: Vec<Chance>,
    /// For the top 12 bits of a chance.
    odds: Box<[f32; 4096]>,
}

static CURVES: LazyLock<Curves> = LazyLock::new(|| {
    // e to the power of one step, and of the least odds.
    const STEP: f64 = 1.007_843_097_206_448;
    const LEAST: f64 = 0.000_016_701_700_790_245_66;
    let ratios = std::iter::successors(Some(LEAST), |ratio| Some(ratio * STEP))
        .take((2.0 * MOST_ODDS * STEPS) as usize + 1);
    let chances = Vec::from_iter(ratios.map(|ratio| (65536.0 * ratio / (1.0 + ratio)) as Chance));
    let odds = |top: usize| {
        chances.partition_point(|&chance| usize::from(chance) < 16 * top + 8) as f32 / STEPS - MOST_ODDS
    };
    Curves { odds: Box::new(std::array::from_fn(odds)), chances }
});

/// A chance that follows the bits, quickly at first. The low bits count those.
#[derive(Clone, Copy)]
pub(super) struct Counter(u32);

impl Counter {
    pub(super) const EVEN: Self = Self(1 << 31);

    #[inline]
    pub(super) fn chance(self) -> Chance {
        ((self.0 >> 16) as Chance).clamp(2, Chance::MAX - 2)
    }

    #[inline]
    pub(super) fn learn(&mut self, bit: bool) {
        let (chance, count) = ((self.0 >> 8) as i32, self.0 & 0xff);
        let moved = (i32::from(bit) * 0xff_ffff - chance) >> (count + 2).ilog2();
        self.0 = ((chance + moved) as u32) << 8 | (count + 1).min(0xff);
    }

    #[inline]
    pub(super) fn code(&mut self, coder: &mut impl Coder, bit: bool) -> bool {
        let bit = coder.code(bit, self.chance());
        self.learn(bit);
        bit
    }
}

/// The last bits, up to 7, that came in one context, after a leading 1. 0 means none too.
pub(super) type History = u8;

#[inline]
pub(super) fn extended(history: History, bit: bool) -> History {
    history.max(1) << 1 | u8::from(bit) | history & 0x80
}

pub(super) struct Mixer {
    /// For each context, the odds that each history has turned out to add.
    meanings: Box<[[f32; 256]; CONTEXTS]>,
    weights: Vec<[f32; INPUTS]>,
    curves: &'static Curves,
}

impl Mixer {
    /// With so many sets of weights.
    pub(super) fn new(sets: usize) -> Self {
        let meanings = Box::new([[0.0; 256]; CONTEXTS]);
        Self { meanings, weights: vec![[0.3; INPUTS]; sets], curves: &CURVES }
    }

    /// Codes a bit by its histories and one more `hint`, and learns from it.
    #[inline(always)]
    pub(super) fn code(
        &mut self,
        coder: &mut impl Coder,
        bit: bool,
        histories: &[History; CONTEXTS],
        hint: Chance,
        set: usize,
    ) -> bool {
        let mut inputs = [self.curves.odds[usize::from(hint >> 4)]; INPUTS];
        for context in 0..CONTEXTS {
            inputs[context] = self.meanings[context][usize::from(histories[context])];
        }
        let (weights, mut sums) = (&mut self.weights[set], [0.0; 4]);
        for input in 0..INPUTS {
            sums[input % 4] += weights[input] * inputs[input];
        }
        // Garbled input can drive the sums out of range, or to no number at all. The cast then gives an end of the table.
        let step = (((sums[0] + sums[2]) + (sums[1] + sums[3]) + MOST_ODDS) * STEPS) as usize;
        let chance = self.curves.chances[step.min(self.curves.chances.len() - 1)];
        let bit = coder.code(bit, chance);

        let error = f32::from(u8::from(bit)) - f32::from(chance) / 65536.0;
        if error.abs() > NO_ERROR {
            for input in 0..INPUTS {
                weights[input] += error * WEIGHT_RATE * inputs[input];
            }
            for context in 0..CONTEXTS {
                self.meanings[context][usize::from(histories[context])] =
                    inputs[context] + error * MEANING_RATE;
            }
        }
        bit
    }
}
