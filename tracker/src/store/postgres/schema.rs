//! Brings a database's tables up to date. Trackers that start at once take turns, and all but one find nothing to do.

use blockferry_model::failure::{Kind, Result};
use tokio_postgres::{Client, Error};

use super::{locks, pool::Session};

/// In order. One that has been released never changes.
const MIGRATIONS: &[&str] =
    &[include_str!("migrations/1-tables.sql"), include_str!("migrations/2-fence.sql")];
const OLDEST_SERVER: i32 = 15;

/// How many migrations the database has had. It is an error if we cannot work with it.
pub(super) fn version(session: &mut Session) -> Result<usize> {
    let (server, version) = session.run(async |client| {
        let server =
            client.query_one("SELECT current_setting('server_version_num')::int / 10000", &[]).await?;
        Ok((server.try_get::<_, i32>(0)?, applied(client).await?))
    })?;
    if server < OLDEST_SERVER {
        return Err(Kind::Other.because(format!(
            "{} runs PostgreSQL {server}; upgrade it to {OLDEST_SERVER} or later",
            session.database()
        )));
    }
    if version > MIGRATIONS.len() {
        return Err(Kind::Other.because(format!(
            "{} has schema version {version}, and this tracker knows {}; upgrade Blockferry",
            session.database(),
            MIGRATIONS.len()
        )));
    }
    Ok(version)
}

/// Gives a new database its tables. One that has some is left as it is, since earlier releases may still be using it.
pub(super) fn migrate(session: &mut Session) -> Result<()> {
    if version(session)? == 0 { update(session) } else { Ok(()) }
}

pub(super) fn update(session: &mut Session) -> Result<()> {
    if version(session)? == MIGRATIONS.len() {
        return Ok(());
    }
    session.run(async |client| {
        // Taken before the transaction begins, so that it sees the tables that the tracker before us made.
        client.batch_execute(&format!("SELECT pg_advisory_lock({})", locks::SCHEMA)).await?;
        client.batch_execute("BEGIN").await?;
        // A role that was given the schema may lack the right to create one, even with IF NOT EXISTS.
        if client.query_one("SELECT to_regnamespace('blockferry') IS NULL", &[]).await?.try_get(0)? {
            client.batch_execute("CREATE SCHEMA blockferry").await?;
        }
        client
            .batch_execute(
                "CREATE TABLE IF NOT EXISTS blockferry.migrations
                    (version integer PRIMARY KEY, applied timestamptz NOT NULL DEFAULT now())",
            )
            .await?;
        for (version, statements) in (1_i32..).zip(MIGRATIONS).skip(applied(client).await?) {
            client.batch_execute(statements).await?;
            client.execute("INSERT INTO blockferry.migrations VALUES ($1)", &[&version]).await?;
        }
        client.batch_execute(&format!("COMMIT; SELECT pg_advisory_unlock({})", locks::SCHEMA)).await
    })?;
    // A newer tracker may have had the turn before ours.
    version(session).map(drop)
}

async fn applied(client: &Client) -> Result<usize, Error> {
    if client.query_one("SELECT to_regclass('blockferry.migrations') IS NULL", &[]).await?.try_get(0)? {
        return Ok(0);
    }
    let latest = client.query_one("SELECT coalesce(max(version), 0) FROM blockferry.migrations", &[]).await?;
    Ok(latest.try_get::<_, i32>(0)?.unsigned_abs() as usize)
}
