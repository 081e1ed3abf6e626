//! The rows of transfers.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    address::Address,
    delivery::{Effort, Level, Order, Progress, Rate, Receipt},
    failure::{Failure, Kind},
    hello::Hello,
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
    /// Latest last.
    pub(crate) relays: Vec<Relayed>,
}
row!(Transfer, Transfers, by TransferId);

/// A third site at which a source was told to meet the destination.
#[derive(Clone)]
pub(crate) struct Relayed {
    pub(crate) attempt: u32,
    pub(crate) source: LibraryId,
    pub(crate) relay: LibraryName,
    pub(crate) address: Address,
}
record!(Relayed { attempt: u32, source: LibraryId, relay: LibraryName, address: Address });

#[derive(Serialize, Deserialize)]
pub(crate) struct TransferForm {
    image: Form<ImageId>,
    stage: bool,
    limit: Form<Option<Rate>>,
    compression: Form<Option<Level>>,
    destination: Form<LibraryName>,
    hosted_by_caller: bool,
    address: Form<Option<Address>>,
    pushers: Form<Vec<LibraryId>>,
    askers: Form<BTreeSet<String>>,
    attempt: u32,
    sources: Form<BTreeSet<LibraryId>>,
    leases: Form<BTreeMap<LibraryId, BTreeSet<ImageId>>>,
    state: StateForm,
    expires: Form<Timestamp>,
    requires: Vec<String>,
    effort: Form<Effort>,
    /// Part of a running state's progress. It stands apart so that format 1 is migrated by appending.
    patched: u64,
    relays: Form<Vec<Relayed>>,
}

impl Stored for Transfer {
    type Form = TransferForm;

    fn to_form(&self) -> TransferForm {
        let Order { image, stage, limit, compression, effort, requires } = self.order;
        TransferForm {
            image: image.to_form(),
            stage,
            limit: limit.to_form(),
            compression: compression.to_form(),
            destination: self.destination.to_form(),
            hosted_by_caller: self.hosted_by_caller,
            address: self.address.to_form(),
            pushers: self.pushers.to_form(),
            askers: self.askers.to_form(),
            attempt: self.attempt,
            sources: self.sources.to_form(),
            leases: self.leases.to_form(),
            state: self.state.to_form(),
            expires: self.expires.to_form(),
            requires: texts(requires.names()),
            effort: effort.to_form(),
            patched: if let State::Running(progress) = self.state { progress.patched } else { 0 },
            relays: self.relays.to_form(),
        }
    }

    fn from_form(form: TransferForm) -> Option<Self> {
        let order = Order {
            image: Stored::from_form(form.image)?,
            stage: form.stage,
            limit: Stored::from_form(form.limit)?,
            compression: Stored::from_form(form.compression)?,
            effort: Stored::from_form(form.effort)?,
            // A requirement that is not known makes the row unreadable, and so is never dropped.
            requires: Hello::ours().meet(form.requires, "this tracker").ok()?,
        };
        let state = match Stored::from_form(form.state)? {
            State::Running(progress) => State::Running(Progress { patched: form.patched, ..progress }),
            ended => ended,
        };
        Some(Self {
            order,
            destination: Stored::from_form(form.destination)?,
            hosted_by_caller: form.hosted_by_caller,
            address: Stored::from_form(form.address)?,
            pushers: Stored::from_form(form.pushers)?,
            askers: Stored::from_form(form.askers)?,
            attempt: form.attempt,
            sources: Stored::from_form(form.sources)?,
            leases: Stored::from_form(form.leases)?,
            state,
            expires: Stored::from_form(form.expires)?,
            relays: Stored::from_form(form.relays)?,
        })
    }
}

impl Transfer {
    /// It is an export's, which fetches only what that asks for, and ends it when that has enough.
    pub(crate) fn is_on_demand(&self) -> bool {
        self.order.requires.has(blockferry_model::hello::ON_DEMAND)
    }

    pub(crate) fn relays_of(&self, source: LibraryId) -> impl DoubleEndedIterator<Item = &Relayed> {
        self.relays.iter().filter(move |relayed| relayed.source == source)
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }
}

#[derive(Clone)]
pub(crate) enum State {
    Running(Progress),
    Done(Receipt),
    Failed(Failure),
}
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
    Running(Form<Status>, u64, u64, u64, u64),
    Done(Form<Receipt>),
    Failed(Form<Failure>),
}

impl Stored for State {
    type Form = StateForm;

    fn to_form(&self) -> StateForm {
        match self {
            &Self::Running(Progress { status, data, missing, patched: _, arrived, checked }) => {
                StateForm::Running(status.to_form(), data, missing, arrived, checked)
            }
            Self::Done(receipt) => StateForm::Done(receipt.to_form()),
            Self::Failed(failure) => StateForm::Failed(failure.to_form()),
        }
    }

    fn from_form(form: StateForm) -> Option<Self> {
        match form {
            StateForm::Running(status, data, missing, arrived, checked) => {
                let status = Status::from_form(status)?;
                Some(Self::Running(Progress { status, data, missing, patched: 0, arrived, checked }))
            }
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
