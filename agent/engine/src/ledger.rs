//! The running account of a transfer, over all its attempts.

use std::collections::BTreeSet;

use blockferry_library::Blamed;
use blockferry_model::{
    delivery::{Progress, Receipt},
    ids::ImageId,
    image::Status,
};
use parking_lot::Mutex;
use tokio::sync::watch;

pub(crate) struct Ledger {
    pub(crate) progress: watch::Sender<Progress>,
    account: Mutex<Account>,
}

#[derive(Default)]
struct Account {
    receipt: Receipt,
    is_open: bool,
    /// The holders whose loss of status has been told.
    withdrawn: BTreeSet<ImageId>,
}

impl Ledger {
    pub(crate) fn new() -> Self {
        let progress = watch::Sender::new(Progress { status: Status::InProgress, ..Progress::default() });
        Self { progress, account: Mutex::default() }
    }

    /// An attempt begins, with `arrived` of its missing bytes already here.
    pub(crate) fn begin(&self, data: u64, missing: u64, arrived: u64) {
        self.progress.send_replace(Progress {
            status: Status::InProgress,
            data,
            missing,
            patched: arrived,
            arrived,
            checked: 0,
        });
        let mut account = self.account.lock();
        account.receipt.missing = missing;
        // What later attempts find, this transfer has brought itself.
        if !std::mem::replace(&mut account.is_open, true) {
            account.receipt.resumed = arrived;
        }
    }

    /// The sources have encoded so many more of the missing bytes.
    pub(crate) fn patched(&self, bytes: u64) {
        self.progress.send_modify(|progress| {
            progress.patched = progress.missing.min(progress.patched.saturating_add(bytes))
        });
    }

    pub(crate) fn arrived(&self, bytes: u64) {
        self.progress
            .send_modify(|progress| progress.arrived = progress.missing.min(progress.arrived + bytes));
    }

    pub(crate) fn checked(&self, bytes: u64) {
        self.progress.send_modify(|progress| progress.checked += bytes);
    }

    pub(crate) fn repaired(&self, bytes: u64) {
        self.account.lock().receipt.repaired += bytes;
    }

    pub(crate) fn set_status(&self, status: Status) {
        self.progress.send_modify(|progress| progress.status = status);
    }

    pub(crate) fn warn(&self, warning: String) {
        tracing::info!("{warning}");
        self.account.lock().receipt.warnings.push(warning);
    }

    pub(crate) fn blame(&self, blamed: Blamed) {
        self.account.lock().withdrawn.extend(blamed.lost_status);
        self.warn(blamed.failure.message);
    }

    pub(crate) fn has_told_of(&self, holder: ImageId) -> bool {
        self.account.lock().withdrawn.contains(&holder)
    }

    pub(crate) fn receipt(&self) -> Receipt {
        self.account.lock().receipt.clone()
    }
}
