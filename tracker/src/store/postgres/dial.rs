//! Finds a server that will do, in the order and with the second tries that `psql` makes.

use std::{convert::Infallible, future, sync::Arc};

use blockferry_common::net::Stream;
use blockferry_model::failure::Kind;
use futures::{StreamExt, stream};
use rand::seq::SliceRandom;
use tokio::time::timeout;
use tokio_postgres::{
    AsyncMessage, Client, Connection, NoTls, Notification,
    config::{SslMode, SslNegotiation},
    tls::{TlsConnect, TlsStream},
    types::Type,
};

use super::{Settings, refusal::Refusal, servers::Server, settings::Wanted, socket::Place, tls::Mode};

const ABOUT_THE_SESSION: &str = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::bool, pg_char_to_encoding($1::name) >= 0";

/// See `migrations/2-fence.sql`.
const PASS_THE_FENCE: &str = "SET blockferry.checks_format = on";

type Notified = Arc<dyn Fn(Notification) + Send + Sync>;

/// Must run on the runtime that is to carry the connection's traffic.
pub(super) async fn connect(settings: &Settings, notified: Notified) -> Result<Client, Refusal> {
    let (mut last, patience) = (Refusal::Silent, settings.socket.to_log_in);
    for server in in_turn(settings, settings.servers.iter().collect()) {
        let places = timeout(patience, Place::all_of(server)).await.unwrap_or_else(|late| Err(late.into()));
        let places = places.unwrap_or_else(|error| {
            last = error.into();
            Vec::new()
        });
        for place in in_turn(settings, places) {
            let attempt = Attempt { settings, server, place, notified: &notified };
            match timeout(patience, attempt.run()).await.unwrap_or(Err(Refusal::Silent)) {
                Err(refusal) if refusal.is_passing() => last = refusal,
                outcome => {
                    let client = outcome?;
                    timeout(patience, client.batch_execute(PASS_THE_FENCE)).await??;
                    return Ok(client);
                }
            }
        }
    }
    Err(last)
}

fn in_turn<T>(settings: &Settings, mut choices: Vec<T>) -> Vec<T> {
    if settings.shuffled {
        choices.shuffle(&mut rand::rng());
    }
    choices
}

/// One address of one server.
struct Attempt<'a> {
    settings: &'a Settings,
    server: &'a Server,
    place: Place,
    notified: &'a Notified,
}

impl Attempt<'_> {
    async fn run(&self) -> Result<Client, Refusal> {
        let both = |first| move |second| Refusal::Both(Box::new([first, second]));
        let client = match if self.server.is_local() { Mode::Disable } else { self.settings.tls.mode } {
            Mode::Disable => self.plain().await,
            Mode::Allow => match self.plain().await {
                Err(first) if first.is_of_the_user() => self.encrypted().await.map_err(both(first)),
                outcome => outcome,
            },
            Mode::Prefer => {
                let mut socket = self.socket().await?;
                let outcome = match self.settings.tls.is_offered(&mut socket).await? {
                    true => self.log_in_with_tls(socket).await,
                    false => return self.check(self.log_in(socket, NoTls, SslMode::Disable).await?).await,
                };
                match outcome {
                    Err(first @ Refusal::Handshake(_)) => {
                        let warning = format!("going on without TLS, as sslmode=prefer allows: {first}");
                        self.plain().await.map_err(both(first)).inspect(|_| tracing::warn!("{warning}"))
                    }
                    Err(first) if first.is_of_the_user() => self.plain().await.map_err(both(first)),
                    outcome => outcome,
                }
            }
            Mode::Require | Mode::VerifyCa | Mode::VerifyFull => self.encrypted().await,
        };
        self.check(client?).await
    }

    async fn socket(&self) -> Result<Box<dyn Stream>, Refusal> {
        Ok(self.settings.socket.open(&self.place).await?)
    }

    async fn plain(&self) -> Result<Client, Refusal> {
        self.log_in(self.socket().await?, NoTls, SslMode::Disable).await
    }

    async fn encrypted(&self) -> Result<Client, Refusal> {
        let mut socket = self.socket().await?;
        if !self.settings.tls.is_offered(&mut socket).await? {
            return Err(Refusal::NoTls);
        }
        self.log_in_with_tls(socket).await
    }

    async fn log_in_with_tls(&self, socket: Box<dyn Stream>) -> Result<Client, Refusal> {
        let stream = self.settings.tls.shake_hands(socket, &self.server.host).await?;
        self.log_in(stream, Established, SslMode::Require).await
    }

    async fn log_in<S: Stream + 'static>(
        &self,
        stream: S,
        tls: impl TlsConnect<S, Stream: Send + 'static>,
        mode: SslMode,
    ) -> Result<Client, Refusal> {
        let mut login = self.settings.login.clone();
        // The server has been asked for TLS already, if it was to be.
        login.ssl_mode(mode).ssl_negotiation(SslNegotiation::Direct);
        if let Some(password) = &self.server.password {
            login.password(password);
        }
        let (client, connection) = login.connect_raw(stream, tls).await?;
        tokio::spawn(carry(connection, self.notified.clone()));
        Ok(client)
    }

    async fn check(&self, client: Client) -> Result<Client, Refusal> {
        let encoding = self.settings.encoding.as_deref().unwrap_or("UTF8");
        let row = client.query_typed_one(ABOUT_THE_SESSION, &[(&encoding, Type::TEXT)]).await?;
        let [standby, read_only, known]: [bool; 3] = [row.try_get(0)?, row.try_get(1)?, row.try_get(2)?];
        match self.settings.wanted {
            _ if !known => Err(Refusal::Setting(
                Kind::Usage.because("client_encoding (or PGCLIENTENCODING) names no encoding; leave it out"),
            )),
            Wanted::Primary if standby => Err(Refusal::Unwanted("the server is a standby")),
            Wanted::Writable if read_only => Err(Refusal::Unwanted("the database does not allow writes")),
            Wanted::ReadOnly if !read_only => Err(Refusal::Unwanted("the database is not read-only")),
            _ => Ok(client),
        }
    }
}

async fn carry(mut connection: Connection<impl Stream, impl Stream>, notified: Notified) {
    let mut messages = stream::poll_fn(|context| connection.poll_message(context));
    while let Some(Ok(message)) = messages.next().await {
        if let AsyncMessage::Notification(notification) = message {
            notified(notification);
        }
    }
}

/// Hands the client library a stream that has TLS already. The library's own handshake would fail with an error
/// that cannot be told from a later one, and only the first allows a second try without TLS.
struct Established;

impl<S: TlsStream + Unpin> TlsConnect<S> for Established {
    type Stream = S;
    type Error = Infallible;
    type Future = future::Ready<Result<S, Infallible>>;

    fn connect(self, stream: S) -> Self::Future {
        future::ready(Ok(stream))
    }
}
