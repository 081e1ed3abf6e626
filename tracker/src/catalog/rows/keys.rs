//! The bytes of rows' keys.

use blockferry_common::net::Serial;
use blockferry_model::{
    ids::{ImageId, LibraryId, TransferId},
    manifest::NodeName,
    names::{SiteName, TagName},
};
use blockferry_planner::matrix::{ClusterNumber, ImageNumber};
use uuid::Uuid;

use crate::store::Key;

/// Keys sort as their bytes do.
pub(crate) trait RowKey: Sized {
    fn encode(&self) -> Key;
    fn decode(bytes: &[u8]) -> Option<Self>;
}

macro_rules! keys {
    ($($key:ty: |$value:ident| $encode:expr, |$bytes:ident| $decode:expr;)*) => {$(
        impl RowKey for $key {
            fn encode(&self) -> Key {
                let $value = self;
                $encode.into()
            }

            fn decode($bytes: &[u8]) -> Option<Self> {
                $decode
            }
        }
    )*};
}

keys! {
    (): |_none| Key::new(), |_bytes| Some(());
    u64: |number| number.to_be_bytes(), |bytes| bytes.try_into().ok().map(u64::from_be_bytes);
    [u8; 6]: |key| *key, |bytes| bytes.try_into().ok();
    [u8; 32]: |key| *key, |bytes| bytes.try_into().ok();
    Serial: |serial| serial.0, |bytes| bytes.try_into().ok().map(Self);
    Uuid: |id| *id.as_bytes(), |bytes| Uuid::from_slice(bytes).ok();
    ImageId: |id| id.0.encode(), |bytes| Uuid::decode(bytes).map(Self);
    LibraryId: |id| id.0.encode(), |bytes| Uuid::decode(bytes).map(Self);
    TransferId: |id| id.0.encode(), |bytes| Uuid::decode(bytes).map(Self);
    NodeName: |name| name.0, |bytes| bytes.try_into().ok().map(Self);
    ClusterNumber: |number| number.0.encode(), |bytes| u64::decode(bytes).map(Self);
    ImageNumber: |number| number.0.to_be_bytes(), |bytes| bytes.try_into().ok().map(u32::from_be_bytes).map(Self);
    SiteName: |name| name.as_str(), |bytes| str::from_utf8(bytes).ok()?.parse().ok();
    TagName: |name| [name.as_str(), "\0"].concat(), |bytes| str::from_utf8(bytes).ok()?.strip_suffix('\0')?.parse().ok();
}

/// Numbered rows under another key.
impl<K: RowKey> RowKey for (K, u64) {
    fn encode(&self) -> Key {
        [self.0.encode(), self.1.encode()].concat()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (key, number) = bytes.split_last_chunk()?;
        Some((K::decode(key)?, u64::from_be_bytes(*number)))
    }
}
