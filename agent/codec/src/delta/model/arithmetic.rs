//! A binary arithmetic coder. Writing and reading go through one trait, so that one model drives both.

/// The chance of a 1, in 65,536ths.
pub(super) type Chance = u16;

pub(super) trait Coder {
    /// Writes `bit` and gives it back, or ignores it and gives the one that was written.
    fn code(&mut self, bit: bool, chance: Chance) -> bool;
}

struct Interval {
    low: u32,
    high: u32,
}

impl Interval {
    const WHOLE: Self = Self { low: 0, high: u32::MAX };

    /// The last number that stands for a 1.
    #[inline]
    fn split(&self, chance: Chance) -> u32 {
        self.low + ((u64::from(self.high - self.low) * u64::from(chance)) >> 16) as u32
    }

    /// Keeps a bit's part, and hands over the leading bytes that can no longer change.
    #[inline]
    fn narrow(&mut self, split: u32, bit: bool, mut settled: impl FnMut(u8)) {
        (self.low, self.high) = if bit { (self.low, split) } else { (split + 1, self.high) };
        while (self.low ^ self.high) >> 24 == 0 {
            settled((self.low >> 24) as u8);
            (self.low, self.high) = (self.low << 8, self.high << 8 | 0xff);
        }
    }
}

pub(super) struct Writer(Interval, Vec<u8>);

impl Writer {
    pub(super) fn new() -> Self {
        Self(Interval::WHOLE, Vec::new())
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.1.extend(self.0.low.to_be_bytes());
        self.1
    }
}

impl Coder for Writer {
    #[inline]
    fn code(&mut self, bit: bool, chance: Chance) -> bool {
        self.0.narrow(self.0.split(chance), bit, |byte| self.1.push(byte));
        bit
    }
}

/// Past the end, it reads zeros.
pub(super) struct Reader<'a> {
    interval: Interval,
    number: u32,
    bytes: std::slice::Iter<'a, u8>,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        let mut bytes = bytes.iter();
        let number = u32::from_be_bytes([(); 4].map(|()| bytes.next().copied().unwrap_or(0)));
        Self { interval: Interval::WHOLE, number, bytes }
    }
}

impl Coder for Reader<'_> {
    #[inline]
    fn code(&mut self, _: bool, chance: Chance) -> bool {
        let split = self.interval.split(chance);
        let bit = self.number <= split;
        let next = |_| self.number = self.number << 8 | u32::from(self.bytes.next().copied().unwrap_or(0));
        self.interval.narrow(split, bit, next);
        bit
    }
}
