//! Changes the database as a whole: its schema, or all its rows, with `COPY`.

use blockferry_host::fault;
use blockferry_model::failure::{OnFile, Result};
use tokio_postgres::{binary_copy::BinaryCopyInWriter, types::Type};

use super::{PostgresStore, connection::Request};
use crate::store::{Table, View, pages};

impl PostgresStore {
    /// Replaces the rows of these tables with the source's, all or none. It does so only if they are `vacant`,
    /// which is asked while no one else can write to them.
    pub(crate) fn load(
        &self,
        source: &dyn View,
        tables: &[Table],
        vacant: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let names: Vec<_> = tables.iter().map(|table| format!("blockferry.{}", table.name())).collect();
        let mut session = self.pool.session()?;
        session.in_transaction = true;
        session
            .exchange(&[Request::Script(format!("BEGIN; LOCK {} IN EXCLUSIVE MODE", names.join(", ")))])?;
        vacant()?;
        for (&table, name) in tables.iter().zip(&names) {
            let sink = session.run(async |client| {
                client.batch_execute(&format!("DELETE FROM {name}")).await?;
                client.copy_in(&format!("COPY {name} FROM STDIN (FORMAT binary)")).await
            })?;
            let mut writer = Box::pin(BinaryCopyInWriter::new(sink, &[Type::BYTEA; 2]));
            pages(source, table, &[], |page| {
                session.run(async |_| {
                    for (key, value) in page {
                        writer.as_mut().write(&[&key, &value]).await?;
                    }
                    Ok(())
                })
            })?;
            session.run(async |_| writer.as_mut().finish().await)?;
        }
        fault::point("migrate.name").on("write", "the catalog".as_ref())?;
        session.exchange(&[Request::Script("COMMIT".into())])?;
        session.in_transaction = false;
        Ok(())
    }
}
