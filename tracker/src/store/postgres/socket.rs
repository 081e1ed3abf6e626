//! Opens a socket to the server, and says how long to wait for it.

use std::{io, net::SocketAddr, time::Duration};

use blockferry_common::net::Stream;
use blockferry_model::failure::Result;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpStream, UnixStream};

use super::{parameters::Parameters, servers::Server};

/// With these defaults, a silent server is noticed within 20 seconds.
const KEEPALIVE_SECONDS: u32 = 5;
const KEEPALIVE_COUNT: u32 = 3;
const UNACKNOWLEDGED_MILLIS: u32 = 20_000;
/// With no `connect_timeout`, a machine that is down is soon passed over, and one that is only busy is not.
const TO_REACH: Duration = Duration::from_secs(5);
const TO_LOG_IN: Duration = Duration::from_secs(20);
/// `psql` takes a `connect_timeout` of 1 for 2, and one of 0 for no limit.
const SHORTEST: Duration = Duration::from_secs(2);
const LONGEST: Duration = Duration::from_secs(300);

pub(super) enum Place {
    Tcp(SocketAddr),
    Unix(String),
}

impl Place {
    pub(super) async fn all_of(server: &Server) -> io::Result<Vec<Self>> {
        let Server { host, address, port, .. } = server;
        Ok(match address {
            Some(address) => vec![Self::Tcp((*address, *port).into())],
            None if server.is_local() => {
                let directory =
                    host.strip_prefix('@').map_or_else(|| host.clone(), |name| format!("\0{name}"));
                vec![Self::Unix(format!("{directory}/.s.PGSQL.{port}"))]
            }
            None => tokio::net::lookup_host((host.as_str(), *port)).await?.map(Self::Tcp).collect(),
        })
    }
}

#[derive(Clone)]
pub(super) struct SocketOptions {
    /// For each address: to have a socket, and to have a session.
    to_reach: Duration,
    pub(super) to_log_in: Duration,
    keepalive: Option<TcpKeepalive>,
    unacknowledged: Duration,
}

impl SocketOptions {
    pub(super) fn take(given: &mut Parameters) -> Result<Self> {
        let seconds = |count: u32| Duration::from_secs(count.into());
        let count = given.number("keepalives_count")?.or(given.number("keepalives_retries")?);
        // Zero leaves each to the system.
        let or = |number: Option<u32>, default| Some(number.unwrap_or(default)).filter(|number| *number != 0);
        let mut keepalive = TcpKeepalive::new();
        if let Some(idle) = or(given.number("keepalives_idle")?, KEEPALIVE_SECONDS) {
            keepalive = keepalive.with_time(seconds(idle));
        }
        if let Some(interval) = or(given.number("keepalives_interval")?, KEEPALIVE_SECONDS) {
            keepalive = keepalive.with_interval(seconds(interval));
        }
        if let Some(count) = or(count, KEEPALIVE_COUNT) {
            keepalive = keepalive.with_retries(count);
        }
        let limit = |count| if count == 0 { LONGEST } else { seconds(count).max(SHORTEST) };
        let timeout = given.number("connect_timeout")?.map(limit);
        let unacknowledged = given.number("tcp_user_timeout")?.unwrap_or(UNACKNOWLEDGED_MILLIS);
        Ok(Self {
            to_reach: timeout.unwrap_or(TO_REACH),
            to_log_in: timeout.unwrap_or(TO_LOG_IN),
            keepalive: (given.number("keepalives")? != Some(0)).then_some(keepalive),
            unacknowledged: Duration::from_millis(unacknowledged.into()),
        })
    }

    pub(super) async fn open(&self, place: &Place) -> io::Result<Box<dyn Stream>> {
        Ok(match place {
            Place::Tcp(address) => Box::new(self.open_tcp(address).await?),
            Place::Unix(path) => Box::new(UnixStream::connect(path).await?),
        })
    }

    async fn open_tcp(&self, address: &SocketAddr) -> io::Result<TcpStream> {
        let opened = tokio::time::timeout(self.to_reach, TcpStream::connect(address)).await;
        let stream = opened.map_err(|_| io::ErrorKind::TimedOut)??;
        let socket = SockRef::from(&stream);
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_user_timeout(Some(self.unacknowledged))?;
        self.keepalive.iter().try_for_each(|keepalive| socket.set_tcp_keepalive(keepalive)).map_err(
            |error| {
                io::Error::new(error.kind(), format!("the system refuses the keepalives settings ({error})"))
            },
        )?;
        Ok(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::postgres::Settings;

    #[tokio::test]
    async fn the_kernel_gets_the_timeouts_in_the_units_that_libpq_documents() {
        let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let read_back = async |query: &str| {
            let settings =
                Settings::read(&format!("postgres://u@h?sslmode=disable&{query}"), &|_| None).unwrap();
            let stream = settings.socket.open_tcp(&address).await.unwrap();
            let socket = SockRef::from(&stream);
            let [idle, interval] = [socket.tcp_keepalive_time(), socket.tcp_keepalive_interval()]
                .map(|time| time.unwrap().as_secs());
            let keepalive = (idle, interval, socket.tcp_keepalive_retries().unwrap());
            (socket.keepalive().unwrap().then_some(keepalive), socket.tcp_user_timeout().unwrap())
        };
        assert_eq!(read_back("").await, (Some((5, 5, 3)), Some(Duration::from_secs(20))));
        assert_eq!(
            read_back("keepalives_idle=7&keepalives_interval=8&keepalives_count=4&tcp_user_timeout=1500")
                .await,
            (Some((7, 8, 4)), Some(Duration::from_millis(1500)))
        );
        assert_eq!(read_back("keepalives=0&tcp_user_timeout=0").await, (None, None));
    }
}
