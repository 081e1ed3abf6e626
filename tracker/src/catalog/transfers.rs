//! A transfer from its start on: its reports, and how it ends.

use std::time::Duration;

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::TransferId,
    time::Timestamp,
};

use super::{
    errands,
    handle::Catalog,
    libraries, revocations,
    rows::{State, Transfer},
    savings,
    transaction::Transaction,
};

/// A transfer fails when its destination has not reported for this long, and is forgotten as long after its end.
pub(crate) const LEASE: Duration = Duration::from_secs(20);

pub(super) fn running(txn: &mut Transaction, id: TransferId) -> Result<Transfer> {
    txn.get(&id)?
        .filter(Transfer::is_running)
        .ok_or_else(|| Kind::Conflict.because(format!("the transfer {id} is not running")))
}

/// A running transfer whose destination the caller may speak for.
pub(super) fn running_to(txn: &mut Transaction, access: &Access, id: TransferId) -> Result<Transfer> {
    let transfer = running(txn, id)?;
    libraries::spoken_for(txn, access, &transfer.destination)?;
    Ok(transfer)
}

/// Takes the destination's report, which renews the lease. Returns the transfer as it is then.
pub(crate) fn report(catalog: &Catalog, access: &Access, id: TransferId, state: &State) -> Result<Transfer> {
    catalog.write(|txn| {
        txn.volatile();
        let transfer = running_to(txn, access, id)?;
        match state {
            State::Running(_) => check_askers(txn, &transfer)?,
            State::Done(receipt) => {
                savings::add(txn, receipt)?;
                errands::note_success(txn, id, &transfer)?;
            }
            State::Failed(_) => {}
        }
        let transfer = Transfer { state: state.clone(), expires: Timestamp::now() + LEASE, ..transfer };
        txn.put(&id, &transfer);
        txn.notify(id);
        Ok(transfer)
    })
}

/// Fails once all who asked for the transfer have lost their credentials, so that a revocation ends it.
fn check_askers(txn: &mut Transaction, transfer: &Transfer) -> Result<()> {
    let mut standing = Ok(());
    for asker in &transfer.askers {
        standing = revocations::check_standing(txn, &asker.parse()?);
        if standing.is_ok() {
            break;
        }
    }
    standing
}

/// Fails transfers whose destinations have gone silent, and returns them. Forgets those that ended a while ago.
pub(crate) fn expire(catalog: &Catalog) -> Result<Vec<(TransferId, Transfer)>> {
    catalog.write(|txn| {
        txn.volatile();
        let mut failed = Vec::new();
        for (id, _) in
            txn.all::<Transfer>()?.into_iter().filter(|(_, transfer)| transfer.expires.has_passed())
        {
            let transfer: Transfer = txn.require(&id)?;
            if transfer.is_running() {
                let failure =
                    Kind::Interrupted.because(format!("{} stopped answering", transfer.destination.site));
                let (state, expires) = (State::Failed(failure), Timestamp::now() + LEASE);
                let transfer = Transfer { state, expires, ..transfer };
                txn.put(&id, &transfer);
                failed.push((id, transfer));
            } else {
                txn.delete::<Transfer>(&id);
            }
        }
        Ok(failed)
    })
}
