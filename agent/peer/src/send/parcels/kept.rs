//! A patch's parcels in the library, in the order in which they were sent.
//!
//! A record is a grade and a kind, each one byte, and then a parcel. A parcel that saves nothing is not worth its room,
//! so only its places are kept, as pairs of 8-byte numbers.

use std::sync::Arc;

use blockferry_codec::{self as codec, Offered};
use blockferry_host::task::{Blocking, blocking};
use blockferry_library::PatchLog;
use blockferry_model::{
    block::{Extent, bytes_in},
    failure::Result,
    hello::Hello,
};
use bytes::Bytes;
use parking_lot::Mutex;
use rangemap::RangeSet;

use super::{
    Patching,
    made::{Contents, Made},
    materials::Materials,
};

const PARCEL: u8 = 0;
const PLACES: u8 = 1;

/// For what link a parcel was made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Grade {
    /// One that was slow, or whose rate was not known yet.
    Any,
    /// A fast one.
    Hasty,
}

pub(super) struct Record {
    pub(super) grade: Grade,
    pub(super) contents: Contents,
    encoded: Option<Bytes>,
}

impl Record {
    fn parse(record: Bytes) -> Option<Self> {
        let [grade, kind] = *record.first_chunk()?;
        let (contents, encoded) = if kind == PARCEL {
            Made::of(record.slice(2..)).map(|made| (made.contents, Some(made.encoded))).ok()?
        } else {
            let numbers = Vec::from_iter(record[2..].as_chunks().0.iter().copied().map(u64::from_le_bytes));
            let places =
                numbers.as_chunks().0.iter().map(|&[start, blocks]| Extent::checked(start, blocks).ok());
            (Contents { places: places.collect::<Option<_>>()?, needs: RangeSet::new() }, None)
        };
        Some(Self {
            grade: if grade == Grade::Any as u8 { Grade::Any } else { Grade::Hasty },
            contents,
            encoded,
        })
    }

    pub(super) fn into_made(self, materials: &Materials) -> Result<Made> {
        let places = &self.contents.places;
        let encoded = self
            .encoded
            .map_or_else(|| codec::verbatim(&materials.images[0], places).map(Bytes::from), Ok)?;
        materials.confirm_read(places).map(|()| Made { contents: self.contents, encoded })
    }
}

/// A library that cannot keep a patch has none, and every request makes its own.
pub(super) struct Kept(Arc<Mutex<Option<PatchLog>>>);

impl Kept {
    /// Requests share a patch if they have the same bases, offer and options.
    pub(super) async fn open(patching: &Patching<'_>, offered: &Offered) -> Self {
        let (ids, release) = (&patching.materials.ids, Hello::ours().version);
        let options = format!("{release} {ids:?} {:?} {:?}", patching.effort, patching.compression);
        let mut key = [0; 16];
        blake3::Hasher::new()
            .update(&offered.digest())
            .update(options.as_bytes())
            .finalize_xof()
            .fill(&mut key);
        let image = ids[0];
        let log = patching.patches.blocking(move |patches| patches.open(image, key)).await;
        Self(Arc::new(
            log.inspect_err(|failure| tracing::debug!("a patch is not kept: {failure}")).ok().into(),
        ))
    }

    /// Whether it is for this request to make what is lacking.
    pub(super) fn try_to_write(&self) -> bool {
        self.0.lock().as_mut().is_none_or(PatchLog::try_to_write)
    }

    pub(super) async fn next(&self) -> Option<Record> {
        let log = self.0.clone();
        blocking(move || {
            std::iter::from_fn(|| log.lock().as_mut()?.read()).find_map(|record| Record::parse(record.into()))
        })
        .await
    }

    pub(super) fn add(&self, made: &Made, grade: Grade) -> impl Future<Output = ()> + use<> {
        let places = &made.contents.places;
        let is_futile =
            made.encoded.len() as u64 * 100 >= bytes_in(places.iter().map(|place| place.blocks).sum()) * 99;
        let numbers =
            places.iter().flat_map(|place| [place.start.0, place.blocks]).flat_map(u64::to_le_bytes);
        let (kind, bytes) =
            if is_futile { (PLACES, numbers.collect()) } else { (PARCEL, made.encoded.clone()) };
        let log = self.0.clone();
        blocking(move || log.lock().iter_mut().for_each(|log| log.append(&[&[grade as u8, kind], &bytes])))
    }
}
