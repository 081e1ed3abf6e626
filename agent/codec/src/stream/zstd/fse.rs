//! Finite state entropy tables (RFC 8878, section 4.1), for going through them in either direction.

use crate::stream::bits::{Backwards, bits_at};

#[derive(Clone, Default)]
pub(super) struct Table {
    pub(super) log: u32,
    /// For each state its symbol, and a number from that symbol's count up to twice that, which gives the next states.
    states: Vec<(u8, u32)>,
    /// For each symbol, its states in order.
    of_symbol: Vec<Vec<u16>>,
}

impl Table {
    /// A count of -1 means less than one.
    pub(super) fn of(counts: &[i16], log: u32) -> Self {
        let size = 1_usize << log;
        let (mut symbols, mut end, mut at) = (vec![0; size], size, 0);
        for (symbol, _) in counts.iter().enumerate().filter(|&(_, &count)| count < 0) {
            end -= 1;
            symbols[end] = symbol as u8;
        }
        for (symbol, &count) in counts.iter().enumerate() {
            for _ in 0..count {
                symbols[at] = symbol as u8;
                at = (at + size / 2 + size / 8 + 3) % size;
                while at >= end {
                    at = (at + size / 2 + size / 8 + 3) % size;
                }
            }
        }
        let mut of_symbol = vec![Vec::new(); counts.len()];
        let states = (0..).zip(symbols).map(|(state, symbol)| {
            let earlier = &mut of_symbol[usize::from(symbol)];
            earlier.push(state);
            (symbol, u32::from(counts[usize::from(symbol)].unsigned_abs()) + earlier.len() as u32 - 1)
        });
        Self { log, states: states.collect(), of_symbol }
    }

    pub(super) fn of_one(symbol: u8) -> Self {
        let mut counts = vec![0; usize::from(symbol)];
        counts.push(1);
        Self::of(&counts, 0)
    }

    /// Takes a table's description off the front.
    pub(super) fn read(bytes: &mut &[u8], most_log: u32) -> Option<Self> {
        let log = Some(bits_at(bytes, 0, 4) as u32 + 5).filter(|&log| log <= most_log)?;
        let (mut at, mut left, mut counts) = (4, 1_u64 << log, Vec::new());
        while left > 0 && counts.len() < 256 {
            // The value is from 0 to one more than is left, and the smallest values take a bit less.
            let width = (left + 1).ilog2() + 1;
            let (short, half) = ((1 << width) - (left + 2), 1 << (width - 1));
            let (value, width) = match bits_at(bytes, at, width) {
                value if value % half < short => (value % half, width - 1),
                value if value >= half => (value - short, width),
                value => (value, width),
            };
            at += width as usize;
            left = left.checked_sub(value.abs_diff(1))?;
            counts.push(value as i16 - 1);
            let mut more_zeros = if value == 1 { 3 } else { 0 };
            while more_zeros == 3 && counts.len() < 256 {
                (more_zeros, at) = (bits_at(bytes, at, 2) as usize, at + 2);
                counts.resize(counts.len() + more_zeros, 0);
            }
        }
        bytes.split_off(..at.div_ceil(8))?;
        (left == 0 && counts.len() <= 256).then(|| Self::of(&counts, log))
    }

    pub(super) fn symbol(&self, state: u32) -> Option<u8> {
        self.states.get(state as usize).map(|state| state.0)
    }

    pub(super) fn after(&self, state: u32, bits: &mut Backwards) -> Option<u32> {
        let number = self.states.get(state as usize)?.1;
        let width = self.log - number.ilog2();
        Some((number << width) - (1 << self.log) + bits.take(width)?)
    }

    /// The state with `symbol` that leads to `next`, and how many of the lowest bits of `next` it reads for that.
    pub(super) fn before(&self, next: u32, symbol: u8) -> Option<(u32, u32)> {
        let states = self.of_symbol.get(usize::from(symbol))?;
        let (count, full) = (states.len() as u32, next + (1 << self.log));
        let most = self.log - count.checked_ilog2()?;
        let width = if full >> most < count { most - 1 } else { most };
        Some((u32::from(*states.get(((full >> width) - count) as usize)?), width))
    }
}
