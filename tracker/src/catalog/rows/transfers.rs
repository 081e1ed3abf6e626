//! The rows of transfers.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    address::Address,
    delivery::{Level, Order, Progress, Rate, Receipt},
    failure::{Failure, Kind},
    hello::{Features, Hello},
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId, texts},
    image::{Presence, Status},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{
    form::{Form, Stored, record},
    row::row,
};

#[derive(Clone)]
pub(crate) struct Transfer {
    pub(crate) order: Order,
    pub(crate) destination: LibraryName,
    /// The destination has no daemon, so the command that asked does the receiving.
    pub(crate) hosted_by_caller: bool,
    /// Where the destination can be dialled.
    pub(crate) address: Option<Address>,
    /// Libraries whose own commands push the image, latest last.
    pub(crate) pushers: Vec<LibraryId>,
    /// The identities of those who asked for it. There are none without TLS.
    pub(crate) askers: BTreeSet<String>,
    pub(crate) attempt: u32,
    /// The sources of the latest plan.
    pub(crate) sources: BTreeSet<LibraryId>,
    /// The holders that its plans have named, at the sources and the destination.
    pub(crate) leases: BTreeMap<LibraryId, BTreeSet<ImageId>>,
    pub(crate) state: State,
    pub(crate) expires: Timestamp,
    /// What its order requires of the destination.
    pub(crate) requires: Features,
}
record!(Transfer {
    order: Order,
    destination: LibraryName,
    hosted_by_caller: bool,
    address: Option<Address>,
    pushers: Vec<LibraryId>,
    askers: BTreeSet<String>,
    attempt: u32,
    sources: BTreeSet<LibraryId>,
    leases: BTreeMap<LibraryId, BTreeSet<ImageId>>,
    state: State,
    expires: Timestamp,
    requires: Features,
});
record!(Order { image: ImageId, stage: bool, limit: Option<Rate>, compression: Option<Level> });
row!(Transfer, Transfers, by TransferId);

impl Transfer {
    pub(crate) fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }
}

/// A requirement that is not known makes its row unreadable, and so is never dropped.
impl Stored for Features {
    type Form = Vec<String>;

    fn to_form(&self) -> Self::Form {
        texts(self.names())
    }

    fn from_form(names: Self::Form) -> Option<Self> {
        Hello::ours().meet(names, "this tracker").ok()
    }
}

#[derive(Clone)]
pub(crate) enum State {
    Running(Progress),
    Done(Receipt),
    Failed(Failure),
}
record!(Progress { status: Status, data: u64, missing: u64, arrived: u64, checked: u64 });
record!(Receipt {
    presence: Presence,
    size: u64,
    data: u64,
    missing: u64,
    resumed: u64,
    repaired: u64,
    wire: u64,
    warnings: Vec<String>,
});
record!(Presence { status: Status, staged: bool, path: Option<String> });
record!(Failure { kind: Kind, message: String });

#[derive(Serialize, Deserialize)]
pub(crate) enum StateForm {
    Running(Form<Progress>),
    Done(Form<Receipt>),
    Failed(Form<Failure>),
}

impl Stored for State {
    type Form = StateForm;

    fn to_form(&self) -> StateForm {
        match self {
            Self::Running(progress) => StateForm::Running(progress.to_form()),
            Self::Done(receipt) => StateForm::Done(receipt.to_form()),
            Self::Failed(failure) => StateForm::Failed(failure.to_form()),
        }
    }

    fn from_form(form: StateForm) -> Option<Self> {
        match form {
            StateForm::Running(progress) => Progress::from_form(progress).map(Self::Running),
            StateForm::Done(receipt) => Receipt::from_form(receipt).map(Self::Done),
            StateForm::Failed(failure) => Failure::from_form(failure).map(Self::Failed),
        }
    }
}

/// Starting a transfer changes this, so that two that would do the same cannot both start.
#[derive(Default)]
pub(crate) struct Started(pub(crate) u64);
record!(Started(u64));
row!(Started, Meta, named "transfers");

/// The bytes that all transfers have delivered, and how many of them did not have to be sent.
#[derive(Default)]
pub(crate) struct Savings {
    pub(crate) data: u64,
    pub(crate) reused: u64,
}
record!(Savings { data: u64, reused: u64 });
row!(Savings, Meta, named "savings");
