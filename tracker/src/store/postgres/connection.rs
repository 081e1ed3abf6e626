//! One connection to the server, and statements sent down it without waiting for each other.

use std::{collections::HashMap, fmt, sync::Arc, task::Poll, time::Duration};

use bytes::BytesMut;
use futures::{FutureExt, future::LocalBoxFuture};
use tokio_postgres::{
    Client, Error, Notification, Row, Statement,
    types::{IsNull, ToSql, Type, to_sql_checked},
};

use super::{Settings, dial, refusal::Refusal};

const SETTING_UP: Duration = Duration::from_secs(30);

/// Every query is by key, and tables grow faster than their statistics, so the planner gets no choice.
/// Whether a commit waits for the disk is the change's to say; whether for standbys too, the server's.
const SESSION_SETTINGS: &str = "
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
    SET max_parallel_workers_per_gather = 0; SET client_min_messages = warning;
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Connection {
    pub(super) client: Client,
    prepared: HashMap<String, Statement>,
}

/// A statement with its arguments.
pub(super) enum Request<'a> {
    /// Any number of statements that give no rows.
    Script(String),
    Query(String, Vec<Argument<'a>>),
}

/// The client library logs arguments when debugging. Rows are large, and one holds the authority's key.
pub(super) struct Argument<'a>(Box<dyn ToSql + Sync + 'a>);

pub(super) fn argument<'a>(value: impl ToSql + Sync + 'a) -> Argument<'a> {
    Argument(Box::new(value))
}

impl Connection {
    /// Must run on the runtime that is to carry its traffic.
    pub(super) async fn open(
        settings: &Settings,
        notified: impl Fn(Notification) + Send + Sync + 'static,
    ) -> Result<Self, Refusal> {
        let client = dial::connect(settings, Arc::new(notified)).await?;
        tokio::time::timeout(SETTING_UP, client.batch_execute(SESSION_SETTINGS)).await??;
        Ok(Self { client, prepared: HashMap::new() })
    }

    /// Sends the requests in order, in one round trip, and gives the rows of each.
    pub(super) async fn exchange(&mut self, requests: &[Request<'_>]) -> Result<Vec<Vec<Row>>, Error> {
        for request in requests {
            if let Request::Query(text, _) = request
                && !self.prepared.contains_key(text)
            {
                self.prepared.insert(text.clone(), self.client.prepare(text).await?);
            }
        }
        // A request is sent when it is first polled. If one cannot be, no COMMIT may follow it.
        let mut sent = Vec::new();
        for request in requests {
            let mut reply = self.send(request);
            sent.push(match futures::poll!(&mut reply) {
                Poll::Ready(rows) => std::future::ready(Ok(rows?)).boxed_local(),
                Poll::Pending => reply,
            });
        }
        let mut replies = Vec::new();
        for reply in sent {
            replies.push(reply.await?);
        }
        Ok(replies)
    }

    fn send<'a>(&'a self, request: &'a Request) -> LocalBoxFuture<'a, Result<Vec<Row>, Error>> {
        Box::pin(async move {
            match request {
                Request::Script(text) => self.client.batch_execute(text).await.map(|()| Vec::new()),
                Request::Query(text, arguments) => {
                    let arguments: Vec<_> = arguments.iter().map(|argument| argument as _).collect();
                    self.client.query(&self.prepared[text], &arguments).await
                }
            }
        })
    }

    /// Sends statements and does not wait. Whatever is sent next runs after them.
    pub(super) fn send_and_forget(&self, script: &str) {
        self.client.batch_execute(script).now_or_never();
    }
}

impl fmt::Debug for Argument<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("_")
    }
}

impl ToSql for Argument<'_> {
    fn to_sql(
        &self,
        kind: &Type,
        out: &mut BytesMut,
    ) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        self.0.to_sql_checked(kind, out)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}
