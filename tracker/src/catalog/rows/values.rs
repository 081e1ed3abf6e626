//! The stored forms of the small values that many rows have.

use std::num::NonZeroU64;

use blockferry_common::net::Identity;
use blockferry_model::release::Statement;
use blockferry_model::{
    block::{Checksum, Fingerprint, Position},
    delivery::{Effort, Level, Rate},
    failure::Kind,
    holding::LibraryName,
    ids::{ImageId, LibraryId},
    image::Status,
    manifest::{Child, NodeName, Seal},
    names::{ImageName, LabelKey, LabelValue, SiteName, TagName},
    runs::Run,
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockId, ClusterNumber, ImageNumber, Layout};
use uuid::Uuid;

use super::form::{Stored, record};
use crate::fleet::rollout::Stage;

record!(ImageId(Uuid));
record!(LibraryId(Uuid));
record!(Timestamp(u64));
record!(Position(u64));
record!(Fingerprint([u8; 20]));
record!(Checksum([u8; 20]));
record!(Seal([u8; 32]));
record!(NodeName([u8; 32]));
record!(BlockId(u64));
record!(ImageNumber(u32));
record!(ClusterNumber(u64));
record!(Rate(NonZeroU64));
record!(Level(i32));
record!(Child { offset: u64, name: NodeName });
record!(LibraryName { id: LibraryId, site: SiteName });

macro_rules! texts {
    ($($type:ty),*) => {$(
        impl Stored for $type {
            type Form = String;

            fn to_form(&self) -> String {
                self.to_string()
            }

            fn from_form(text: String) -> Option<Self> {
                text.parse().ok()
            }
        }
    )*};
}
texts!(SiteName, TagName, ImageName, LabelKey, LabelValue);
// An identity as in a certificate, where it has a version of its own; a statement as it was signed.
texts!(Identity, Statement);

macro_rules! numbered {
    ($type:ty { $($variant:ident = $number:literal),* }) => {
        impl Stored for $type {
            type Form = u32;

            fn to_form(&self) -> u32 {
                match self { $(Self::$variant => $number,)* }
            }

            fn from_form(number: u32) -> Option<Self> {
                match number { $($number => Some(Self::$variant),)* _ => None }
            }
        }
    };
}
numbered!(Status { Absent = 0, InProgress = 1, Complete = 2, Verified = 3, Reconstitutable = 4, Available = 5 });
numbered!(Stage { Fetching = 0, Moving = 1, Checking = 2, Halted = 3, Returning = 4, Done = 5, RolledBack = 6 });
numbered!(Effort { Auto = 0, Fast = 1, Smallest = 2 });
numbered!(Kind {
    Usage = 0, NotFound = 1, Interrupted = 2, Unreachable = 3, NoSpace = 4, Verification = 5, Denied = 6,
    Conflict = 7, Other = 8
});

impl Stored for Run<BlockId> {
    type Form = (u64, u64, u64, bool);

    fn to_form(&self) -> Self::Form {
        (self.at.0, self.blocks, self.from.0, self.repeats)
    }

    fn from_form((at, blocks, from, repeats): Self::Form) -> Option<Self> {
        at.max(from).checked_add(blocks)?;
        Some(Self { at: Position(at), blocks, from: BlockId(from), repeats })
    }
}

impl Stored for Layout {
    type Form = Vec<(u64, u64, u64, bool)>;

    fn to_form(&self) -> Self::Form {
        self.iter().map(Run::to_form).collect()
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        let mut layout = Self::default();
        for run in form {
            layout.push(Run::from_form(run).filter(|run| run.at >= layout.end())?);
        }
        Some(layout)
    }
}
