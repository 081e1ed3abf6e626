//! A parcel that is ready to go.

use blockferry_codec::Parcel;
use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
};
use bytes::Bytes;
use rangemap::RangeSet;

/// The blocks that a parcel brings, and those of the same image that must be there first.
pub(super) struct Contents {
    pub(super) places: Vec<Extent>,
    pub(super) needs: RangeSet<Position>,
}

pub(super) struct Made {
    pub(super) contents: Contents,
    pub(super) encoded: Bytes,
}

impl Made {
    pub(super) fn of(encoded: Bytes) -> Result<Self> {
        let parcel = Parcel::parse(&encoded)?;
        Ok(Self { contents: Contents { places: parcel.places().into(), needs: parcel.needs() }, encoded })
    }
}
