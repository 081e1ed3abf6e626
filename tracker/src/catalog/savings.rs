//! The running total of what transfers have delivered, and of what they did not have to send.

use blockferry_model::{delivery::Receipt, failure::Result};

use super::{rows::Savings, transaction::Transaction};

pub(crate) fn total(txn: &mut Transaction) -> Result<Savings> {
    Ok(txn.get(&())?.unwrap_or_default())
}

pub(super) fn add(txn: &mut Transaction, receipt: &Receipt) -> Result<()> {
    let Savings { data, reused } = total(txn)?;
    let more = receipt.data.saturating_sub(receipt.missing);
    txn.put(&(), &Savings { data: data.saturating_add(receipt.data), reused: reused.saturating_add(more) });
    Ok(())
}
