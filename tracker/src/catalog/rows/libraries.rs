//! The rows of a library: what it is, whether it is a site's daemon, and what it holds.

use std::collections::BTreeMap;

use blockferry_model::{
    address::{Address, Url},
    capacity::Capacity,
    hello::{Features, Hello},
    holding::{Holding, Holdings, LibraryName},
    ids::{ImageId, LibraryId, texts},
    names::{LabelKey, LabelValue, SiteName, TagName},
    release::{Refusal, Refusals},
    time::Timestamp,
};
use blockferry_planner::plan::Shelf;
use roaring::RoaringBitmap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    form::{Stored, record},
    row::row,
};

#[derive(Clone, PartialEq)]
pub(crate) struct LibraryRow {
    pub(crate) name: LibraryName,
    /// The name on the certificate that registered it.
    pub(crate) owner: Option<SiteName>,
    pub(crate) last_seen: Timestamp,
    pub(crate) daemon: Option<DaemonRow>,
    /// Its daemon's. With no daemon, that of the last command that spoke for it.
    pub(crate) hello: Hello,
    /// The tags that its daemon has not followed, as of its last heartbeat.
    pub(crate) refusals: Refusals,
}
record!(LibraryRow {
    name: LibraryName,
    owner: Option<SiteName>,
    last_seen: Timestamp,
    daemon: Option<DaemonRow>,
    hello: Hello,
    refusals: BTreeMap<TagName, Refusal>,
});
record!(Refusal { reason: String, firm: bool });
row!(LibraryRow, Libraries, by LibraryId);

impl LibraryRow {
    pub(crate) fn live_daemon(&self) -> Option<&DaemonRow> {
        self.daemon.as_ref().filter(|daemon| !daemon.live_until.has_passed())
    }

    /// Where its daemon can be dialled now.
    pub(crate) fn address(&self) -> Option<Address> {
        self.live_daemon()?.address.clone()
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct DaemonRow {
    pub(crate) address: Option<Address>,
    pub(crate) live_until: Timestamp,
    /// Tells a daemon's connection from its earlier ones.
    pub(crate) connection: Uuid,
    pub(crate) tags_revision: u64,
    pub(crate) capacity: Option<Capacity>,
}
record!(DaemonRow {
    address: Option<Address>,
    live_until: Timestamp,
    connection: Uuid,
    tags_revision: u64,
    capacity: Option<Capacity>,
});
record!(Capacity { cpus: u32, memory: u64, disk: u64, labels: BTreeMap<LabelKey, LabelValue> });

/// None is the tracker's own port.
impl Stored for Address {
    type Form = Option<(String, bool)>;

    fn to_form(&self) -> Self::Form {
        match self {
            Self::Tracker => None,
            Self::Url(url) => Some((url.authority().into(), url.insists_on_tls())),
        }
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        form.map_or(Some(Self::Tracker), |(authority, tls)| Url::at(&authority, tls).map(Self::Url))
    }
}

/// The version and the features' names, or none for an end that said nothing.
impl Stored for Hello {
    type Form = Option<(String, Vec<String>)>;

    fn to_form(&self) -> Self::Form {
        (*self != Self::first_release()).then(|| (self.version.clone(), texts(self.features.names())))
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        let said = |(version, names): (_, Vec<_>)| Self { version, features: Features::among(names) };
        Some(form.map_or_else(Self::first_release, said))
    }
}

/// The library whose daemon is a site.
pub(crate) struct SiteRow(pub(crate) LibraryId);
record!(SiteRow(LibraryId));
row!(SiteRow, Sites, by SiteName);

#[derive(Default)]
pub(crate) struct HoldingsRow(pub(crate) Holdings);
record!(HoldingsRow(BTreeMap<ImageId, Holding>));
row!(HoldingsRow, Holdings, by LibraryId);

#[derive(Serialize, Deserialize)]
pub(crate) enum HoldingForm {
    Available(String),
    Staged,
    Suspect,
}

impl Stored for Holding {
    type Form = HoldingForm;

    fn to_form(&self) -> HoldingForm {
        match self {
            Self::Available { path } => HoldingForm::Available(path.clone()),
            Self::Staged => HoldingForm::Staged,
            Self::Suspect => HoldingForm::Suspect,
        }
    }

    fn from_form(form: HoldingForm) -> Option<Self> {
        Some(match form {
            HoldingForm::Available(path) => Self::Available { path },
            HoldingForm::Staged => Self::Staged,
            HoldingForm::Suspect => Self::Suspect,
        })
    }
}

record!(Shelf { sound: RoaringBitmap, suspect: RoaringBitmap });
row!(Shelf, Shelves, by LibraryId);
