//! One connection that hears the other trackers' notices, follows the database's clock, and notices its loss.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_model::time::Timestamp;
use tokio_postgres::{Client, Error, Notification};
use uuid::Uuid;

use super::{Settings, connection::Connection, pool::Pool, refusal::Refusal};
use crate::store::{Contact, News};

const ASK_EVERY: Duration = Duration::from_millis(500);
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// An answer that took longer says too little about the clock.
const PROMPT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) struct Listener {
    pub(super) news: News,
    /// Begins our own notices, which we need not hear twice.
    signature: String,
}

impl Listener {
    pub(super) fn new() -> Self {
        Self { news: News::default(), signature: format!("{} ", Uuid::new_v4().simple()) }
    }

    /// The statements that tell the other trackers.
    pub(super) fn script(&self, notices: &[String]) -> String {
        let notify = |notice: &String| {
            format!("NOTIFY blockferry, '{}{}';", self.signature, notice.replace(['\'', '\\'], ""))
        };
        notices.iter().map(notify).collect()
    }

    pub(super) async fn connect(&self, settings: &Settings) -> Result<Connection, Refusal> {
        let Self { news, signature } = self.clone();
        let hear = move |notification: Notification| {
            if let Some((_, notice)) = notification.payload().split_once(' ')
                && !notification.payload().starts_with(&signature)
            {
                news.post(notice);
            }
        };
        let connection = Connection::open(settings, hear).await?;
        in_time(connection.client.batch_execute("LISTEN blockferry")).await?;
        in_time(follow_clock(&connection.client)).await?;
        Ok(connection)
    }

    pub(super) async fn run(
        self,
        mut connection: Connection,
        settings: Arc<Settings>,
        pools: [Arc<Pool>; 2],
    ) -> Infallible {
        loop {
            tokio::time::sleep(ASK_EVERY).await;
            if in_time(follow_clock(&connection.client)).await.is_ok() {
                continue;
            }
            tracing::warn!("lost the connection to {settings}");
            self.news.contact.send_replace(Contact::Lost);
            pools.iter().for_each(|pool| pool.close_idle());
            let mut told = None;
            connection = loop {
                let failure = match self.connect(&settings).await {
                    Ok(connection) => break connection,
                    Err(refusal) => refusal.explain(&settings),
                };
                if told.replace(failure.clone()).as_ref() != Some(&failure) {
                    tracing::warn!("{failure}");
                }
                tokio::time::sleep(ASK_EVERY).await;
            };
            tracing::info!("connected to {settings} again");
            self.news.contact.send_replace(Contact::Regained(Instant::now()));
        }
    }
}

async fn in_time(work: impl Future<Output = Result<(), Error>>) -> Result<(), Refusal> {
    Ok(tokio::time::timeout(ANSWER_WITHIN, work).await??)
}

/// Leases that one tracker grants are judged by the others, so all go by the database's clock.
async fn follow_clock(client: &Client) -> Result<(), Error> {
    let asked = Instant::now();
    let answer =
        client.query_typed_one("SELECT (extract(epoch FROM clock_timestamp()) * 1000)::bigint", &[]).await?;
    if asked.elapsed() < PROMPT {
        Timestamp::follow(Timestamp(answer.try_get::<_, i64>(0)?.unsigned_abs()));
    }
    Ok(())
}
