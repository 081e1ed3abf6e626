//! Damaged copies of good input, for the property tests of decoders. They are the same on every run.
//!
//! Random bytes fail a decoder's first check. These are nearly right, so they reach its last.

use prost::{
    Message,
    encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint},
};

struct Dice(blake3::OutputReader);

impl Dice {
    fn new() -> Self {
        Self(blake3::Hasher::new().finalize_xof())
    }

    fn below(&mut self, bound: usize) -> usize {
        let mut bytes = [0; 8];
        self.0.fill(&mut bytes);
        (u64::from_le_bytes(bytes) % bound as u64) as usize
    }

    /// A number next to `was`, or to a power of two, where limits and overflows lie.
    fn number(&mut self, was: u64) -> u64 {
        let near = [was, 0, 1 << self.below(64), 1 << 32, 1 << 63][self.below(5)];
        near.wrapping_add(self.below(3) as u64).wrapping_sub(1)
    }
}

/// Copies with up to three faults each: bytes changed, lost, repeated or cut off.
pub fn bytes(good: &[u8], copies: usize) -> impl Iterator<Item = Vec<u8>> {
    damaged(good.to_vec(), copies, spoil_bytes)
}

/// The same, as text.
pub fn texts(good: &str, copies: usize) -> impl Iterator<Item = String> {
    bytes(good.as_bytes(), copies).map(|bytes| String::from_utf8_lossy(&bytes).into())
}

/// Copies that are still protobuf, with fields at any depth changed, lost or repeated.
pub fn messages<M: Message + Default>(good: &M, copies: usize) -> impl Iterator<Item = M> + use<M> {
    damaged(good.encode_to_vec(), usize::MAX, spoil_field)
        .filter_map(|bytes| M::decode(&bytes[..]).ok())
        .take(copies)
}

fn damaged(
    good: Vec<u8>,
    copies: usize,
    spoil: fn(&mut Vec<u8>, &mut Dice),
) -> impl Iterator<Item = Vec<u8>> {
    let mut dice = Dice::new();
    (0..copies).map(move |_| {
        let mut copy = good.clone();
        (0..=dice.below(3)).for_each(|_| spoil(&mut copy, &mut dice));
        copy
    })
}

fn spoil_bytes(bytes: &mut Vec<u8>, dice: &mut Dice) {
    if bytes.is_empty() {
        return;
    }
    let at = dice.below(bytes.len());
    let part = at..bytes.len().min(at + 1 + dice.below(32));
    match dice.below(7) {
        0 => bytes.truncate(at),
        1 => drop(bytes.drain(part)),
        2 => drop(bytes.splice(at..at, bytes[part].to_vec())),
        3 => bytes[at..].iter_mut().zip(dice.number(0).to_le_bytes()).for_each(|(byte, new)| *byte = new),
        4 => drop(bytes.splice(at..at, dice.number(0).to_string().into_bytes())),
        _ => bytes[at] ^= 1 << dice.below(8),
    }
}

#[derive(Clone)]
enum Value {
    Number(u64),
    Bytes(WireType, Vec<u8>),
}

/// With no schema, bytes that parse as a message are taken for one, and others for packed numbers or plain bytes.
fn spoil_field(bytes: &mut Vec<u8>, dice: &mut Dice) {
    let Some(mut fields) = fields(bytes).filter(|fields| !fields.is_empty()) else {
        return if dice.below(2) == 0 { spoil_packed(bytes, dice) } else { spoil_bytes(bytes, dice) };
    };
    let at = dice.below(fields.len());
    match (dice.below(10), &mut fields[at].1) {
        (0, _) => drop(fields.remove(at)),
        (1, _) => fields.push(fields[at].clone()),
        (_, Value::Number(number)) => *number = dice.number(*number),
        (2, Value::Bytes(_, inner)) => spoil_packed(inner, dice),
        (_, Value::Bytes(_, inner)) => spoil_field(inner, dice),
    }
    bytes.clear();
    for (tag, value) in fields {
        match value {
            Value::Number(number) => prost::encoding::uint64::encode(tag, &number, bytes),
            Value::Bytes(kind, inner) => {
                encode_key(tag, kind, bytes);
                if kind == WireType::LengthDelimited {
                    encode_varint(inner.len() as u64, bytes);
                }
                bytes.extend(inner);
            }
        }
    }
}

fn fields(mut bytes: &[u8]) -> Option<Vec<(u32, Value)>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let (tag, kind) = decode_key(&mut bytes).ok()?;
        let length = match kind {
            WireType::Varint => {
                fields.push((tag, Value::Number(decode_varint(&mut bytes).ok()?)));
                continue;
            }
            WireType::LengthDelimited => decode_varint(&mut bytes).ok()? as usize,
            WireType::SixtyFourBit => 8,
            _ => return None,
        };
        fields.push((tag, Value::Bytes(kind, bytes.split_off(..length)?.into())));
    }
    Some(fields)
}

fn spoil_packed(bytes: &mut Vec<u8>, dice: &mut Dice) {
    let mut rest = &bytes[..];
    let mut numbers: Vec<u64> = std::iter::from_fn(|| decode_varint(&mut rest).ok()).collect();
    if !numbers.is_empty() {
        let at = dice.below(numbers.len());
        numbers[at] = dice.number(numbers[at]);
        bytes.clear();
        numbers.into_iter().for_each(|number| encode_varint(number, bytes));
    }
}
