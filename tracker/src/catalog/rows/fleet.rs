//! The rows by which sites converge: what they report, what they are to have, and roll-outs.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_common::net::Identity;
use blockferry_model::{
    chore::{Chore, Outcome},
    failure::Failure,
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId},
    names::{SiteName, TagName},
    release::Release,
    report::{Report, UnfinishedHook},
    time::Timestamp,
};
use blockferry_proto as proto;
use prost::Message;
use uuid::Uuid;

use super::{
    form::{Stored, record},
    row::row,
};
use crate::fleet::{
    Errand,
    rollout::{Gate, Part, Rollout, Stage, State},
    schedule::Origins,
};

record!(Report { follows: BTreeSet<TagName>, links: BTreeMap<TagName, ImageId>, hooks: Vec<UnfinishedHook> });
record!(UnfinishedHook { tag: Option<TagName>, image: ImageId, failure: Option<String> });
row!(Report, Meta, under "report ", by LibraryId);

/// The moves that named a site. It converges on each for as long as the tag names that image there.
#[derive(Default)]
pub(crate) struct Enlisted(pub(crate) BTreeMap<TagName, ImageId>);
record!(Enlisted(BTreeMap<TagName, ImageId>));
row!(Enlisted, Meta, under "enlisted ", by SiteName);

#[derive(Default)]
pub(crate) struct Errands(pub(crate) BTreeMap<ImageId, Errand>);
record!(Errands(BTreeMap<ImageId, Errand>));
record!(Errand { transfer: Option<TransferId>, source: Option<SiteName>, failure: Option<Failure>, failures: u32, retry_at: Timestamp });
record!(TransferId(Uuid));
row!(Errands, Meta, under "errands ", by LibraryId);

#[derive(Default)]
pub(crate) struct Spreading(pub(crate) Origins);
record!(Spreading(Origins));
row!(Spreading, Meta, named "spreading");

record!(Rollout {
    id: Uuid,
    parts: Vec<Part>,
    waves: Vec<Vec<SiteName>>,
    written: Vec<Vec<String>>,
    gate: Gate,
    tolerance: u32,
    by: String,
    access: Option<Identity>,
    began: Timestamp,
    state: State,
});
record!(Part {
    tag: TagName,
    image: ImageId,
    release: Option<Release>,
    before: BTreeMap<SiteName, ImageId>,
    before_elsewhere: Option<ImageId>,
});
record!(Gate { check: bool, wait_milliseconds: u64, approval: bool });
record!(State {
    stage: Stage,
    since: Timestamp,
    wave: u32,
    moved: u32,
    revision: u64,
    moved_at: Timestamp,
    is_checked: bool,
    is_approved: bool,
    remark: String,
});
// The latest of each, by its first tag.
row!(Rollout, Meta, under "rollout ", by TagName);

/// The dates at which a tag was set together with others.
#[derive(Default)]
pub(crate) struct JointMoves(pub(crate) BTreeSet<Timestamp>);
record!(JointMoves(BTreeSet<Timestamp>));
row!(JointMoves, Meta, under "joint ", by TagName);

/// Its history stays, and goes on if the name is used again.
pub(crate) struct DeletedTag {
    pub(crate) at: Timestamp,
    pub(crate) moves: u64,
    pub(crate) released: u64,
}
record!(DeletedTag { at: Timestamp, moves: u64, released: u64 });
row!(DeletedTag, Meta, under "deleted ", by TagName);

/// It lasts only for as long as someone waits for it.
pub(crate) struct ChoreRow {
    pub(crate) library: LibraryName,
    pub(crate) chore: Chore,
    pub(crate) outcome: Option<Outcome>,
    pub(crate) lapses: Timestamp,
}
record!(ChoreRow { library: LibraryName, chore: Chore, outcome: Option<Outcome>, lapses: Timestamp });
row!(ChoreRow, Meta, under "chore ", by Uuid);

/// The tracker only passes these on, so it keeps them as the contract has them.
macro_rules! messages {
    ($($type:ty: $message:ty),*) => {$(
        impl Stored for $type {
            type Form = Vec<u8>;

            fn to_form(&self) -> Vec<u8> {
                <$message>::from(self.clone()).encode_to_vec()
            }

            fn from_form(bytes: Vec<u8>) -> Option<Self> {
                <$message>::decode(&bytes[..]).ok()?.try_into().ok()
            }
        }
    )*};
}
messages!(Chore: proto::Chore, Outcome: proto::ChoreOutcome);
