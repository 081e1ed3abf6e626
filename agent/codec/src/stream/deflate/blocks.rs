//! Takes a deflate stream (RFC 1951) apart into its tokens and its skeleton, and puts it together again.
//!
//! The skeleton has, for each block, the number of its tokens and its header as it is.

use super::codes::{Codes, END, Token};
use crate::{
    delta::{put, take},
    stream::bits::{Forwards, Writer, bits_at},
};

/// Each block takes time, so a stream may have only so many by a place in its content.
fn may_begin(block: usize, place: usize) -> Option<()> {
    (block < 16 + place / 1024).then_some(())
}

/// A block's codes unless it is stored, and whether it is the last.
fn read_header(bits: &mut Forwards) -> Option<(Option<Codes>, bool)> {
    let is_last = bits.take(1)? == 1;
    let codes = match bits.take(2)? {
        0 => None,
        1 => Some(Codes::fixed()),
        2 => Some(Codes::read(bits)?),
        _ => return None,
    };
    Some((codes, is_last))
}

/// Shows `visit` each token and its place in the content, and gives the skeleton. None if `visit` has had enough, or
/// the stream has bits that [`write`] would not give.
pub(super) fn read(packed: &[u8], mut visit: impl FnMut(usize, Token) -> Option<()>) -> Option<Vec<u8>> {
    let (mut bits, mut skeleton, mut place) = (Forwards::new(packed), Vec::new(), 0);
    for block in 0.. {
        may_begin(block, place)?;
        let start = bits.position();
        let (codes, is_last) = read_header(&mut bits)?;
        let (header, mut count) = (start..bits.position(), 0);
        if let Some(codes) = codes {
            let decoder = codes.decoder()?;
            while let Some(token) = decoder.token(&mut bits)? {
                visit(place, token)?;
                (place, count) = (place + token.length(), count + 1);
            }
        } else {
            bits.skip_zeros_to_byte()?;
            count = Some(bits.take(16)?).filter(|&length| bits.take(16) == Some(length ^ 0xffff))?;
            bits.skip(8 * count as usize)?;
            place += count as usize;
        }
        put(&mut skeleton, count.into());
        skeleton.extend(
            header.clone().step_by(8).map(|at| bits_at(packed, at, (header.end - at).min(8) as u32) as u8),
        );
        if is_last {
            bits.skip_zeros_to_byte()?;
            return (bits.position() == 8 * packed.len()).then_some(skeleton);
        }
    }
    None
}

/// Makes the stream of `content`. `token` gives the one that begins at a place.
pub(super) fn write(
    mut skeleton: &[u8],
    content: &[u8],
    mut token: impl FnMut(usize) -> Option<Token>,
) -> Option<Vec<u8>> {
    let (mut packed, mut place) = (Vec::new(), 0);
    let mut bits = Writer::new(&mut packed);
    for block in 0.. {
        may_begin(block, place)?;
        let count = take(&mut skeleton).ok()? as usize;
        let mut header = Forwards::new(skeleton);
        let (codes, is_last) = read_header(&mut header)?;
        let length = header.position();
        for (at, &byte) in (0..length).step_by(8).zip(skeleton.split_off(..length.div_ceil(8))?) {
            bits.put(byte.into(), (length - at).min(8) as u32);
        }
        if let Some(codes) = codes {
            let encoder = codes.encoder();
            for _ in 0..count {
                let byte = *content.get(place)?;
                let next = token(place)?;
                match next {
                    Token::Literal => encoder.symbol(byte.into(), &mut bits)?,
                    Token::Match { length, distance } => encoder.repetition(length, distance, &mut bits)?,
                }
                place += next.length();
            }
            encoder.symbol(END, &mut bits)?;
        } else {
            bits.pad();
            bits.put(count as u32 & 0xffff | !(count as u32) << 16, 32);
            content.get(place..)?.get(..count)?.iter().for_each(|&byte| bits.put(byte.into(), 8));
            place += count;
        }
        if is_last {
            bits.pad();
            return Some(packed);
        }
    }
    None
}
