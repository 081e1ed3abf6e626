//! What is known when a byte's digit is coded.
//!
//! A digit that is not zero begins a *field* of four bytes, which is taken to be a little-endian number.

use super::mixer::CONTEXTS;
use crate::delta::{Excerpt, corrections::added};

/// The kinds of place that get weights of their own.
pub(super) const SITUATIONS: usize = 16;
const FIELD: usize = 4;
const TABLE_BITS: u32 = 16;
/// Addresses that agree but for so many low bits tend to have moved alike.
const NEAR_BITS: [u32; 2] = [0, 10];
/// Tables of records, such as inodes, have them at multiples of this.
const RECORD: usize = 256;

#[inline]
pub(super) fn mix(one: u32, other: u32) -> u32 {
    let mixed = (one.rotate_left(15) ^ other).wrapping_add(0x7f4a_7c15).wrapping_mul(0x9e37_79b1);
    mixed ^ mixed >> 15
}

/// The four bytes from `at` on, or zeros if they are not all there.
#[inline]
fn word(bytes: &[u8], at: usize) -> u32 {
    bytes.get(at..).and_then(<[u8]>::first_chunk).map_or(0, |word| u32::from_le_bytes(*word))
}

#[derive(Clone, Copy, Default)]
struct Field {
    start: usize,
    old: u32,
    /// Its digits so far.
    digits: u32,
    /// The excerpt's alignment.
    shift: u32,
}

pub(super) struct Trail {
    /// Add this to a place to get the base's.
    shift: u32,
    /// The byte after the last that was corrected, and the carry into it.
    carry: (usize, i32),
    open: Option<Field>,
    /// The last whole fields, newest first, and how far apart the last ones began.
    latest: [Field; 2],
    strides: [usize; 2],
    /// Were fields relative addresses: for the old targets, exact and near, a check and how far they have moved.
    moves: [Vec<(u32, u32)>; 2],
    /// For three new bytes, the one that last followed them.
    followers: Vec<u8>,
    /// The digits of the last bytes, by their places.
    digits: [u8; 1024],
}

impl Trail {
    pub(super) fn new() -> Self {
        let (moves, followers) = ([(); 2].map(|()| vec![(0, 0); 1 << TABLE_BITS]), vec![0; 1 << TABLE_BITS]);
        let (carry, open, latest, strides) = Default::default();
        Self { shift: 0, carry, open, latest, strides, moves, followers, digits: [0; 1024] }
    }

    pub(super) fn enter(&mut self, excerpt: &Excerpt) {
        (self.shift, self.carry) = ((excerpt.from as u32).wrapping_sub(excerpt.at as u32), (0, 0));
    }

    /// Goes on to a byte, past any that need no correction.
    #[inline]
    pub(super) fn reach(&mut self, bytes: &[u8], at: usize) {
        if self.carry.0 != at {
            self.carry.1 = 0;
        }
        if let Some(field) = self.open.take_if(|field| at >= field.start + FIELD) {
            let moved = word(bytes, field.start).wrapping_sub(field.old).wrapping_sub(field.shift);
            for (moves, key) in self.moves.iter_mut().zip(Self::keys(field)) {
                moves[(key >> (32 - TABLE_BITS)) as usize] = (key, moved);
            }
            self.strides = [field.start - self.latest[0].start, self.strides[0]];
            self.latest = [field, self.latest[0]];
        }
    }

    #[inline]
    fn keys(field: Field) -> [u32; 2] {
        let target = (field.start as u32).wrapping_add(field.shift).wrapping_add(field.old);
        NEAR_BITS.map(|bits| mix(target >> bits, 0))
    }

    #[inline]
    pub(super) fn digit_for(&self, old: u8, new: u8) -> u8 {
        new.wrapping_sub(old).wrapping_sub(self.carry.1 as u8)
    }

    #[inline]
    pub(super) fn correct(&mut self, bytes: &mut [u8], at: usize, digit: u8) {
        self.digits[at % 1024] = digit;
        if digit == 0 && self.carry.1 == 0 {
            return;
        }
        if digit != 0 {
            let field = self.open.get_or_insert(Field {
                start: at,
                old: word(bytes, at),
                digits: 0,
                shift: self.shift,
            });
            field.digits |= u32::from(digit) << (8 * (at - field.start));
        }
        let (byte, carry) = added(bytes[at], digit, self.carry.1);
        (bytes[at], self.carry) = (byte, (at + 1, carry));
        self.followers[Self::follower(bytes, at)] = byte;
    }

    #[inline]
    fn follower(bytes: &[u8], at: usize) -> usize {
        (mix(word(bytes, at.wrapping_sub(4)) >> 8, 0) >> (32 - TABLE_BITS)) as usize
    }

    /// Where the byte lies in the pattern of the last fields, and the two bytes before it.
    #[inline]
    pub(super) fn quick_contexts(&self, bytes: &[u8], at: usize) -> [u16; 2] {
        let since = at - self.open.unwrap_or(self.latest[0]).start;
        [
            (since.min(255) << 8 | self.strides[0].min(255)) as u16,
            (word(bytes, at.wrapping_sub(4)) >> 16) as u16,
        ]
    }

    #[inline]
    pub(super) fn contexts(&self, bytes: &[u8], at: usize) -> ([u32; CONTEXTS], usize) {
        let field =
            self.open.unwrap_or(Field { start: at, old: word(bytes, at), digits: 0, shift: self.shift });
        let (index, before) = (at - field.start, word(bytes, field.start.wrapping_sub(4)));
        let so_far = field.digits << 2 | index as u32;
        // The digit that would follow from a known move, and whether those before it did.
        let [exact, near] = [0, 1].map(|table| {
            let key = Self::keys(field)[table];
            let (check, moved) = self.moves[table][(key >> (32 - TABLE_BITS)) as usize];
            let digits = moved.wrapping_add(field.shift).wrapping_add(0x8080_8080) ^ 0x8080_8080;
            let holds = check == key && digits & ((1 << (8 * index)) - 1) == field.digits;
            if holds { 0x100 | (digits >> (8 * index)) & 0xff } else { 0 }
        });
        let digit_to = |new: u8| u32::from(self.digit_for(bytes[at], new));
        let as_earlier =
            |distance: usize| digit_to(bytes.get(at.wrapping_sub(distance)).copied().unwrap_or(0));
        let digit_back = |distance: usize| u32::from(self.digits[at.wrapping_sub(distance) % 1024]);
        let since = (field.start - self.latest[0].start).min(1023) as u32;
        let contexts = [
            mix(so_far, before >> 24 | (field.old >> 24) << 8),
            mix(mix(so_far, self.latest[0].digits), self.latest[1].digits ^ since),
            mix(so_far, before >> 8),
            mix(so_far, field.old),
            mix(so_far, field.old >> 8),
            exact | near << 9 | (index as u32) << 18,
            near | (before >> 24) << 9 | (index as u32) << 18,
            mix(
                digit_back(self.strides[0]) | digit_back(self.strides[0] + self.strides[1]) << 8,
                since << 2 | index as u32,
            ),
            digit_to(self.followers[Self::follower(bytes, at)]) | (index as u32) << 8,
            as_earlier(RECORD) | ((at % RECORD) as u32) << 8,
            mix(as_earlier(FIELD) | digit_back(24) << 8, (at % 8 + 8 * index) as u32),
        ];
        let situation = index << 2 | usize::from(exact != 0) << 1 | usize::from(near != 0);
        (
            std::array::from_fn(|number| mix(contexts[number].wrapping_mul(0x2545_f491), number as u32)),
            situation,
        )
    }
}
