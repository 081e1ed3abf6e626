//! Why there is no connection, and what to do about it.

use std::{error::Error as _, fmt, io};

use blockferry_model::failure::{Failure, Kind};
use tokio::time::error::Elapsed;
use tokio_postgres::{Error, error::SqlState};

pub(super) enum Refusal {
    Silent,
    Socket(io::Error),
    /// It is not what `target_session_attrs` asks for.
    Unwanted(&'static str),
    NoTls,
    Handshake(io::Error),
    Session(Error),
    /// A setting, or a file that one names, cannot be used.
    Setting(Failure),
    /// It refused both with TLS and without. The second comes last.
    Both(Box<[Refusal; 2]>),
}

impl From<Elapsed> for Refusal {
    fn from(_: Elapsed) -> Self {
        Self::Silent
    }
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self::Socket(error)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Session(error)
    }
}

impl Refusal {
    /// Whether the server turned this user away, as `pg_hba.conf` may only with TLS or only without.
    pub(super) fn is_of_the_user(&self) -> bool {
        matches!(self, Self::Session(error) if error.code().is_some_and(|state| state.code().starts_with("28")))
    }

    /// Whether the next server is worth trying. As with `psql`, it is not after a wrong password or certificate.
    pub(super) fn is_passing(&self) -> bool {
        self.verdict().0 == Kind::Interrupted
    }

    pub(super) fn explain(&self, database: &impl fmt::Display) -> Failure {
        let (kind, advice) = self.verdict();
        let advice = advice.map_or_else(String::new, |advice| format!("; {advice}"));
        kind.because(format!("cannot connect to {database}: {self}{advice}"))
    }

    fn verdict(&self) -> (Kind, Option<&'static str>) {
        let away = (Kind::Interrupted, Some("check that the server runs, and takes connections from here"));
        let tls = (Kind::Denied, Some("check sslmode, sslrootcert and the other TLS settings"));
        let error = match self {
            Self::Silent | Self::Socket(_) => return away,
            Self::Unwanted(_) => {
                return (Kind::Interrupted, Some("check the hosts, and target_session_attrs"));
            }
            Self::NoTls => return tls,
            Self::Handshake(error) => return if is_of_tls(error) { tls } else { away },
            Self::Setting(failure) => return (failure.kind, None),
            Self::Both(both) => return both[1].verdict(),
            Self::Session(error) => error,
        };
        match (error.code(), error.source().and_then(|source| source.downcast_ref::<io::Error>())) {
            (Some(&SqlState::INVALID_CATALOG_NAME), _) => (Kind::NotFound, Some("make it with `createdb`")),
            (Some(state), _) if self.is_of_the_user() || *state == SqlState::INSUFFICIENT_PRIVILEGE => {
                (Kind::Denied, Some("check the user, the password and pg_hba.conf"))
            }
            // These classes are a value that is not valid, and a name that is not known.
            (Some(state), _) if ["22", "42"].iter().any(|class| state.code().starts_with(class)) => {
                (Kind::Usage, Some("check the URL's options, and PGOPTIONS"))
            }
            (None, Some(error)) if is_of_tls(error) => tls,
            (None, None) if !error.is_closed() => (
                Kind::Denied,
                Some(
                    "give a password in PGPASSWORD or PGPASSFILE, and check channel_binding. Kerberos is not supported",
                ),
            ),
            _ => away,
        }
    }
}

fn is_of_tls(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<rustls::Error>())
}

impl fmt::Display for Refusal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => formatter.write_str("it does not answer"),
            Self::Socket(error) => error.fmt(formatter),
            Self::Unwanted(why) => formatter.write_str(why),
            Self::NoTls => formatter.write_str("the server does not support TLS"),
            Self::Handshake(error) => match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::Other(distrust)) => distrust.fmt(formatter),
                _ => write!(formatter, "TLS failed ({error})"),
            },
            Self::Session(error) => formatter.write_str(&cause(error)),
            Self::Setting(failure) => failure.fmt(formatter),
            Self::Both(both) => match both.each_ref().map(ToString::to_string) {
                [first, second] if first == second => formatter.write_str(&first),
                [first, second] => write!(formatter, "{first}, and then {second}"),
            },
        }
    }
}

/// The server's details are left out, since they can quote a row.
pub(super) fn cause(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) => error.message().into(),
        (None, Some(source)) => source.to_string(),
        (None, None) => error.to_string(),
    }
}
