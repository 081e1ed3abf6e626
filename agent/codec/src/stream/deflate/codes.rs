//! A deflate block's two Huffman codes (RFC 1951, sections 3.2.2 to 3.2.7).

use crate::stream::bits::{Forwards, Writer, ranges};

pub(super) const END: usize = 256;
const LONGEST: u16 = 258;
/// For each symbol of a length but the last, and of a distance: its least number, and how many more bits it has.
const LENGTHS: [(u32, u32); 28] =
    ranges([0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 2, 2, 2, 3, 3, 3, 3, 4, 4, 4, 4, 5, 5, 5, 5], 3);
const DISTANCES: [(u32, u32); 30] = ranges(
    [0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7, 8, 8, 9, 9, 10, 10, 11, 11, 12, 12, 13, 13],
    1,
);
/// The order in which a header gives the code that its other codes are written in.
const HEADER_ORDER: [usize; 19] = [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Token {
    Literal,
    Match { length: u16, distance: u16 },
}

impl Token {
    pub(super) fn length(self) -> usize {
        match self {
            Self::Literal => 1,
            Self::Match { length, .. } => length.into(),
        }
    }
}

/// The number of bits of each symbol: of literals and lengths, and of distances.
pub(super) struct Codes([Vec<u8>; 2]);

impl Codes {
    pub(super) fn fixed() -> Self {
        Self([[&[8; 144][..], &[9; 112], &[7; 24], &[8; 8]].concat(), vec![5; 30]])
    }

    pub(super) fn read(bits: &mut Forwards) -> Option<Self> {
        let (first, second, mut own) = (257 + bits.take(5)? as usize, 1 + bits.take(5)? as usize, [0; 19]);
        for symbol in &HEADER_ORDER[..4 + bits.take(4)? as usize] {
            own[*symbol] = bits.take(3)? as u8;
        }
        let (own, mut widths) = (Lookup::of(&own)?, Vec::new());
        while widths.len() < first + second {
            let (width, times) = match own.symbol(bits)? {
                16 => (*widths.last()?, 3 + bits.take(2)?),
                17 => (0, 3 + bits.take(3)?),
                18 => (0, 11 + bits.take(7)?),
                width => (width as u8, 1),
            };
            widths.resize(widths.len() + times as usize, width);
        }
        let distances = widths.split_off(first);
        Some(Self([widths, distances]))
    }

    pub(super) fn decoder(&self) -> Option<Decoder> {
        Some(Decoder([Lookup::of(&self.0[0])?, Lookup::of(&self.0[1])?]))
    }

    pub(super) fn encoder(&self) -> Encoder {
        Encoder(self.0.each_ref().map(|widths| canonical(widths)))
    }
}

/// Each symbol's bits in the order in which they are written, and their number.
fn canonical(widths: &[u8]) -> Vec<(u32, u32)> {
    let mut next = [0_u32; 17];
    widths.iter().filter(|&&width| width > 0).for_each(|&width| next[usize::from(width) + 1] += 1);
    (1..next.len()).for_each(|width| next[width] = 2 * (next[width - 1] + next[width]));
    let code = |&width: &u8| {
        next[usize::from(width)] += 1;
        ((next[usize::from(width)] - 1).reverse_bits().unbounded_shr(32 - u32::from(width)), width.into())
    };
    widths.iter().map(code).collect()
}

/// For any next bits, the symbol that they begin with and its width.
struct Lookup(Vec<(u16, u8)>);

impl Lookup {
    fn of(widths: &[u8]) -> Option<Self> {
        let mut table = vec![(0, 0); 1 << widths.iter().max()?];
        for (symbol, (bits, width)) in (0..).zip(canonical(widths)).filter(|(_, code)| code.1 > 0) {
            table[bits as usize..]
                .iter_mut()
                .step_by(1 << width)
                .for_each(|entry| *entry = (symbol, width as u8));
        }
        Some(Self(table))
    }

    #[inline]
    fn symbol(&self, bits: &mut Forwards) -> Option<usize> {
        let (symbol, width) = self.0[bits.peek(15) as usize & (self.0.len() - 1)];
        bits.skip(width.into()).filter(|()| width > 0).map(|()| symbol.into())
    }
}

pub(super) struct Decoder([Lookup; 2]);

impl Decoder {
    /// The next token, or none at the block's end.
    #[inline]
    pub(super) fn token(&self, bits: &mut Forwards) -> Option<Option<Token>> {
        let number =
            |&(least, width): &(u32, u32), bits: &mut Forwards| Some((least + bits.take(width)?) as u16);
        let length = match self.0[0].symbol(bits)? {
            ..END => return Some(Some(Token::Literal)),
            END => return Some(None),
            285 => LONGEST,
            // The longest length can also be written the long way, which no packer does.
            symbol => number(LENGTHS.get(symbol - END - 1)?, bits).filter(|&length| length < LONGEST)?,
        };
        let distance = number(DISTANCES.get(self.0[1].symbol(bits)?)?, bits)?;
        Some(Some(Token::Match { length, distance }))
    }
}

pub(super) struct Encoder([Vec<(u32, u32)>; 2]);

impl Encoder {
    #[inline]
    pub(super) fn symbol(&self, symbol: usize, bits: &mut Writer) -> Option<()> {
        self.0[0].get(symbol).map(|&(value, width)| bits.put(value, width))
    }

    pub(super) fn repetition(&self, length: u16, distance: u16, bits: &mut Writer) -> Option<()> {
        let find = |ranges: &[(u32, u32)], number: u16| {
            let symbol = ranges.partition_point(|range| range.0 <= number.into()).checked_sub(1)?;
            Some((symbol, u32::from(number) - ranges[symbol].0, ranges[symbol].1))
        };
        let (symbol, more, width) =
            if length == LONGEST { (LENGTHS.len(), 0, 0) } else { find(&LENGTHS, length)? };
        self.symbol(END + 1 + symbol, bits)?;
        bits.put(more, width);
        let (symbol, more, width) = find(&DISTANCES, distance)?;
        self.0[1].get(symbol).map(|&(value, width)| bits.put(value, width))?;
        bits.put(more, width);
        Some(())
    }
}
