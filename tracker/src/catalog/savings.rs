//! The running total of what transfers have delivered, and of what they did not have to send.

use blockferry_model::{delivery::Receipt, failure::Result};
use serde::{Deserialize, Serialize};

use super::{Transaction, row};

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Savings {
    /// In bytes, as is `reused`.
    pub(crate) data: u64,
    pub(crate) reused: u64,
}
row!(Savings, Meta, named "savings");

impl Transaction<'_> {
    pub(crate) fn savings(&mut self) -> Result<Savings> {
        Ok(self.get(&())?.unwrap_or_default())
    }

    pub(super) fn count_savings(&mut self, receipt: &Receipt) -> Result<()> {
        let Savings { data, reused } = self.savings()?;
        let more = receipt.data.saturating_sub(receipt.missing);
        self.put(
            &(),
            &Savings { data: data.saturating_add(receipt.data), reused: reused.saturating_add(more) },
        );
        Ok(())
    }
}
