//! What a client is told about an export. No I/O.

use crate::{
    limits::{LONGEST_PAYLOAD, PREFERRED_BLOCK},
    transmission::Terms,
    wire::{clipped, is_string},
};

const HAS_FLAGS: u16 = 1;
const READ_ONLY: u16 = 1 << 1;
const SEND_FLUSH: u16 = 1 << 2;
const SEND_DF: u16 = 1 << 7;
const CAN_MULTI_CONN: u16 = 1 << 8;

const INFO_EXPORT: u16 = 0;
const INFO_NAME: u16 = 1;
const INFO_DESCRIPTION: u16 = 2;
const INFO_BLOCK_SIZE: u16 = 3;

pub(super) fn size_and_flags(terms: &Terms) -> Vec<u8> {
    let flags =
        HAS_FLAGS | READ_ONLY | SEND_FLUSH | CAN_MULTI_CONN | if terms.structured { SEND_DF } else { 0 };
    [&terms.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
}

/// The type and the data of each `NBD_REP_INFO`.
pub(super) fn information(terms: &Terms, wanted: &[u16]) -> Vec<(u16, Vec<u8>)> {
    let mut items = vec![(INFO_EXPORT, size_and_flags(terms))];
    if wanted.contains(&INFO_NAME) {
        // Part of a name could be another export's.
        items.extend(
            Some(terms.export.name()).filter(|name| is_string(name)).map(|name| (INFO_NAME, name.into())),
        );
    }
    if wanted.contains(&INFO_DESCRIPTION) {
        items.push((INFO_DESCRIPTION, clipped(&terms.export.description()).to_vec()));
    }
    if wanted.contains(&INFO_BLOCK_SIZE) {
        items.push((INFO_BLOCK_SIZE, [1, PREFERRED_BLOCK, LONGEST_PAYLOAD].map(u32::to_be_bytes).concat()));
    }
    items
}
