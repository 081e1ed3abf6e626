//! Values of one kind, compressed together: each kind has its own statistics.

use blockferry_model::{
    delivery::Level,
    failure::{Malformed, Result, ensure},
};
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::DCtx;

use crate::compress::compress;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Column {
    /// What it expands to, if it is compressed.
    expanded: Option<u32>,
    #[serde(with = "serde_bytes")]
    bytes: Vec<u8>,
}

impl Column {
    pub(crate) fn plain(bytes: Vec<u8>) -> Self {
        Self { expanded: None, bytes }
    }

    /// `context` is what the bytes may resemble. The reader must have it too.
    pub(crate) fn write(bytes: Vec<u8>, context: &[u8], level: Level) -> Result<Self> {
        // A fuzzer gets further with bytes that it can see.
        let compressed =
            if bytes.is_empty() || cfg!(fuzzing) { None } else { compress(&bytes, context, level)? };
        Ok(Self {
            expanded: compressed.as_ref().map(|_| bytes.len() as u32),
            bytes: compressed.unwrap_or(bytes),
        })
    }

    /// Fails if it has more than `most` bytes.
    pub(crate) fn read(&self, context: &[u8], most: usize) -> Result<Vec<u8>, Malformed> {
        let length = self.expanded.map_or(self.bytes.len(), |length| length as usize);
        ensure(length <= most, "a column is too long")?;
        if self.expanded.is_none() {
            return Ok(self.bytes.clone());
        }
        let (mut zstd, mut bytes) = (DCtx::create(), Vec::with_capacity(length));
        let expanded = zstd.ref_prefix(context).and_then(|_| zstd.decompress(&mut bytes, &self.bytes));
        ensure(expanded == Ok(length), "a column does not expand").map(|()| bytes)
    }

    pub(crate) fn stored_bytes(&self) -> usize {
        self.bytes.len()
    }
}

/// Appends a number in LEB128.
pub(crate) fn put(column: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        column.push(number as u8 | 0x80);
        number >>= 7;
    }
    column.push(number as u8);
}

/// Takes such a number off the front.
pub(crate) fn take(column: &mut &[u8]) -> Result<u64, Malformed> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *column.split_off_first().ok_or(Malformed("a column is cut short"))?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(Malformed("a number is too long"))
}
