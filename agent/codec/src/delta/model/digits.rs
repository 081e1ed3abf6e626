//! Codes a digit that is not zero. Mostly one bit does: it is the one that came last in its surest context.

use super::{
    arithmetic::Coder,
    contexts::{SITUATIONS, mix},
    mixer::{CONTEXTS, Counter, History, Mixer, extended},
};

const LAST_BITS: u32 = 19;
const SLOT_BITS: u32 = 17;
const LONGEST_STREAK: u8 = 7;

/// The digit that came last in a context, and how often in a row.
#[derive(Clone, Copy, Default)]
struct Last {
    check: u16,
    digit: u8,
    streak: u8,
}

pub(super) struct Digits {
    last: Vec<Last>,
    /// For each context and streak, how often the digit has come again.
    trust: [[Counter; LONGEST_STREAK as usize + 1]; CONTEXTS],
    again: Mixer,
    /// For each context, a check and then the bits of half a digit, as a tree.
    slots: Vec<[History; 16]>,
    bits: Mixer,
}

impl Digits {
    pub(super) fn new() -> Self {
        Self {
            last: vec![Last::default(); 1 << LAST_BITS],
            trust: [[Counter::EVEN; _]; _],
            again: Mixer::new(SITUATIONS),
            slots: vec![[0; 16]; 1 << SLOT_BITS],
            bits: Mixer::new(8 * SITUATIONS),
        }
    }

    pub(super) fn code(
        &mut self,
        coder: &mut impl Coder,
        digit: u8,
        contexts: &[u32; CONTEXTS],
        situation: usize,
    ) -> u8 {
        let place = |context: u32| (context >> (32 - LAST_BITS)) as usize;
        let (mut lasts, mut surest) = ([Last::default(); CONTEXTS], (0, 0));
        for ((last, &context), trust) in lasts.iter_mut().zip(contexts).zip(&self.trust) {
            if self.last[place(context)].check == context as u16 {
                *last = self.last[place(context)];
                surest = surest.max((trust[usize::from(last.streak)].chance(), last.digit));
            }
        }
        let (chance, guess) = surest;
        let opinions = lasts.map(|last| last.streak << 1 | u8::from(last.digit == guess));
        let digit = if guess != 0 && self.again.code(coder, digit == guess, &opinions, chance, situation) {
            guess
        } else {
            let high = self.code_half(coder, digit >> 4, contexts, 8 * situation);
            high << 4
                | self.code_half(
                    coder,
                    digit & 15,
                    &contexts.map(|context| mix(context, high.into())),
                    8 * situation + 4,
                )
        };
        for ((last, &context), trust) in lasts.into_iter().zip(contexts).zip(&mut self.trust) {
            trust[usize::from(last.streak)].learn(last.digit == digit);
            let streak = if last.digit == digit { LONGEST_STREAK.min(last.streak + 1) } else { 1 };
            self.last[place(context)] = Last { check: context as u16, digit, streak };
        }
        digit
    }

    fn code_half(
        &mut self,
        coder: &mut impl Coder,
        half: u8,
        contexts: &[u32; CONTEXTS],
        first_set: usize,
    ) -> u8 {
        let place = |context: u32| (context >> (32 - SLOT_BITS)) as usize;
        let mut slots = [[0; 16]; CONTEXTS];
        for (slot, &context) in slots.iter_mut().zip(contexts) {
            slot[0] = context as u8;
            if self.slots[place(context)][0] == slot[0] {
                *slot = self.slots[place(context)];
            }
        }
        let mut node = 1;
        for index in 0..4 {
            let histories = std::array::from_fn(|context| slots[context][node & 15]);
            let bit =
                self.bits.code(coder, half >> (3 - index) & 1 == 1, &histories, 40_000, first_set + index);
            slots.iter_mut().for_each(|slot| slot[node & 15] = extended(slot[node & 15], bit));
            node = node << 1 | usize::from(bit);
        }
        slots.into_iter().zip(contexts).for_each(|(slot, &context)| self.slots[place(context)] = slot);
        node as u8 & 15
    }
}
