//! Where excerpts differ from what they stand for, as runs of digits.
//!
//! The digits are signed and carry, as in a little-endian number. So all addresses that have moved by one amount get the
//! same digits, whatever their values.

use blockferry_model::{
    delivery::Level,
    failure::{Malformed, Result, ensure},
};
use serde::{Deserialize, Serialize};

use super::{
    Column, Excerpt,
    column::{put, take},
    common_prefix,
};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Runs {
    /// Before each run, the bytes since the one before.
    gaps: Column,
    /// A run ends with a digit of zero, which takes the carry, or with its excerpt.
    digits: Column,
}

/// A byte with a digit and a carry added to it, and the next carry.
#[inline]
pub(super) fn added(byte: u8, digit: u8, carry: i32) -> (u8, i32) {
    let sum = i32::from(byte) + i32::from(digit as i8) + carry;
    (sum as u8, sum >> 8)
}

impl Runs {
    /// `copied` has the excerpts in their places.
    pub(super) fn write(new: &[u8], copied: &[u8], excerpts: &[Excerpt], level: Level) -> Result<Self> {
        let (mut gaps, mut digits, mut last) = (Vec::new(), Vec::new(), 0);
        for excerpt in excerpts {
            let (mut at, end) = (excerpt.at, excerpt.place().end);
            loop {
                at += common_prefix(&copied[at..end], &new[at..end]);
                if at == end {
                    break;
                }
                put(&mut gaps, (at - last) as u64);
                let (mut digit, mut carry) = (1, 0);
                while digit != 0 && at < end {
                    digit = new[at].wrapping_sub(copied[at]).wrapping_sub(carry as u8);
                    digits.push(digit);
                    (carry, at) = (added(copied[at], digit, carry).1, at + 1);
                }
                last = at;
            }
        }
        Ok(Self { gaps: Column::write(gaps, &[], level)?, digits: Column::write(digits, &[], level)? })
    }

    pub(super) fn apply(&self, excerpts: &[Excerpt], copied: &mut [u8]) -> Result<(), Malformed> {
        let (gaps, digits) = (self.gaps.read(&[], copied.len())?, self.digits.read(&[], copied.len())?);
        let (mut gaps, mut digits, mut excerpts, mut at) = (&gaps[..], digits.iter(), excerpts, 0_usize);
        while !gaps.is_empty() {
            at = at.saturating_add(take(&mut gaps)? as usize);
            while excerpts.first().is_some_and(|excerpt| excerpt.place().end <= at) {
                excerpts = &excerpts[1..];
            }
            let end =
                excerpts.first().ok_or(Malformed("a correction lies past the last excerpt"))?.place().end;
            let (mut digit, mut carry) = (1, 0);
            while digit != 0 && at < end {
                digit = *digits.next().ok_or(Malformed("a correction is cut short"))?;
                (copied[at], carry) = added(copied[at], digit, carry);
                at += 1;
            }
        }
        ensure(digits.len() == 0, "there are digits that correct nothing")
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.gaps.stored_bytes() + self.digits.stored_bytes()
    }
}
