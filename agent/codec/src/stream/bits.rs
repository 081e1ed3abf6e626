//! Streams of bits, which fill each byte from its lowest. Deflate reads them forwards, and zstd backwards.

/// The `count` bits from bit `at` on, of at most 56. Those past the end are zeros.
#[inline]
pub(super) fn bits_at(bytes: &[u8], at: usize, count: u32) -> u64 {
    let rest = bytes.get(at / 8..).unwrap_or_default();
    let word = rest.first_chunk().map_or_else(
        || rest.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        |word| u64::from_le_bytes(*word),
    );
    word >> (at % 8) & ((1 << count) - 1)
}

/// For each of some symbols that have so many more `bits`: its least number, and that count. The first is `least`.
pub(super) const fn ranges<const N: usize>(bits: [u8; N], mut least: u32) -> [(u32, u32); N] {
    let (mut ranges, mut symbol) = ([(0, 0); N], 0);
    while symbol < N {
        ranges[symbol] = (least, bits[symbol] as u32);
        (least, symbol) = (least + (1 << bits[symbol]), symbol + 1);
    }
    ranges
}

pub(super) struct Forwards<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Forwards<'a> {
    pub(super) fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub(super) fn position(&self) -> usize {
        self.position
    }

    pub(super) fn peek(&self, count: u32) -> u32 {
        bits_at(self.bytes, self.position, count) as u32
    }

    pub(super) fn skip(&mut self, count: usize) -> Option<()> {
        self.position += count;
        (self.position <= 8 * self.bytes.len()).then_some(())
    }

    pub(super) fn take(&mut self, count: u32) -> Option<u32> {
        let bits = self.peek(count);
        self.skip(count as usize).map(|()| bits)
    }

    pub(super) fn skip_zeros_to_byte(&mut self) -> Option<()> {
        (self.take(self.position.wrapping_neg() as u32 % 8)? == 0).then_some(())
    }
}

pub(super) struct Backwards<'a> {
    bytes: &'a [u8],
    left: usize,
}

impl<'a> Backwards<'a> {
    /// The highest bit that is set marks the end.
    pub(super) fn new(bytes: &'a [u8]) -> Option<Self> {
        Some(Self {
            bytes,
            left: 8 * (bytes.len().checked_sub(1)?) + bytes.last()?.checked_ilog2()? as usize,
        })
    }

    pub(super) fn take(&mut self, count: u32) -> Option<u32> {
        self.left = self.left.checked_sub(count as usize)?;
        Some(bits_at(self.bytes, self.left, count) as u32)
    }
}

pub(super) struct Writer<'a> {
    bytes: &'a mut Vec<u8>,
    word: u64,
    filled: u32,
}

impl<'a> Writer<'a> {
    pub(super) fn new(bytes: &'a mut Vec<u8>) -> Self {
        Self { bytes, word: 0, filled: 0 }
    }

    /// Writes the lowest `count` bits of `value`, of at most 32.
    pub(super) fn put(&mut self, value: u32, count: u32) {
        self.word |= (u64::from(value) & ((1 << count) - 1)) << self.filled;
        self.filled += count;
        if self.filled >= 32 {
            self.bytes.extend_from_slice(&(self.word as u32).to_le_bytes());
            (self.word, self.filled) = (self.word >> 32, self.filled - 32);
        }
    }

    /// Fills the byte up with zeros, and writes out all that it holds.
    pub(super) fn pad(&mut self) {
        self.bytes.extend_from_slice(&self.word.to_le_bytes()[..self.filled.div_ceil(8) as usize]);
        (self.word, self.filled) = (0, 0);
    }

    /// Ends a stream that is to be read backwards.
    pub(super) fn end(mut self) {
        self.put(1, 1);
        self.pad();
    }
}
