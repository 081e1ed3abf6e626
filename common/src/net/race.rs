//! Tries a host's addresses as RFC 8305 does, so that a dead one hides no other.

use std::{io, net::SocketAddr, time::Duration};

use futures::{StreamExt, stream::FuturesUnordered};
use tokio::time::{Instant, timeout_at};

/// How long an address is tried alone before the next is tried too.
const HEAD_START: Duration = Duration::from_millis(250);

/// Looks up `host:port`, and gives the first connection that `open` makes to any of its addresses.
pub(super) async fn first_to_open<T, F: Future<Output = io::Result<T>>>(
    authority: &str,
    deadline: Instant,
    open: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let addresses = timeout_at(deadline, tokio::net::lookup_host(authority)).await;
    race(alternating(addresses.map_err(|_| io::ErrorKind::TimedOut)??.collect()), deadline, open).await
}

/// Keeps the resolver's order, but lets IPv6 and IPv4 take turns, since it is often a whole family that is dead.
fn alternating(addresses: Vec<SocketAddr>) -> Vec<SocketAddr> {
    let mut counts = [0, 0];
    let mut with_turn = |address: SocketAddr| {
        let count = &mut counts[usize::from(address.is_ipv6())];
        *count += 1;
        (*count, address)
    };
    let mut turns: Vec<_> = addresses.into_iter().map(&mut with_turn).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, address)| address).collect()
}

async fn race<T, F: Future<Output = io::Result<T>>>(
    addresses: Vec<SocketAddr>,
    deadline: Instant,
    open: impl Fn(SocketAddr) -> F,
) -> io::Result<T> {
    let (mut untried, mut trying, mut errors) = (addresses.into_iter(), FuturesUnordered::new(), Vec::new());
    while Instant::now() < deadline {
        trying.extend(untried.next().map(&open));
        match timeout_at(deadline.min(Instant::now() + HEAD_START), trying.next()).await {
            Ok(Some(Ok(opened))) => return Ok(opened),
            Ok(Some(Err(error))) => errors.push(error),
            Ok(None) => break,
            Err(_) => {}
        }
    }
    // An address that answered, if only with the wrong certificate, says more than one that did not.
    let telling = errors.into_iter().min_by_key(|error| error.kind() != io::ErrorKind::InvalidData);
    Err(telling.unwrap_or_else(|| io::ErrorKind::TimedOut.into()))
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket, TcpStream};

    use super::*;

    #[test]
    fn the_families_take_turns() {
        let parse =
            |text: &str| text.split(' ').map(|each| each.parse().unwrap()).collect::<Vec<SocketAddr>>();
        assert_eq!(
            alternating(parse("[::3]:1 [::1]:1 [::2]:1 127.0.0.2:1 127.0.0.1:1")),
            parse("[::3]:1 127.0.0.2:1 [::1]:1 127.0.0.1:1 [::2]:1")
        );
    }

    fn bound() -> TcpSocket {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
        socket
    }

    #[tokio::test]
    async fn addresses_that_are_silent_or_refuse_hide_no_other() {
        // Linux drops what is sent to a listener whose queue is full.
        let (full, closed) = (bound().listen(0).unwrap(), bound());
        let (silent, refusing) = (full.local_addr().unwrap(), closed.local_addr().unwrap());
        let _queued = TcpStream::connect(silent).await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let live = listener.local_addr().unwrap();

        let within = |seconds| Instant::now() + Duration::from_secs(seconds);
        let opened = race(vec![silent, refusing, silent, live], within(60), TcpStream::connect).await;
        assert_eq!(opened.unwrap().peer_addr().unwrap(), live);
        for (address, kind) in
            [(silent, io::ErrorKind::TimedOut), (refusing, io::ErrorKind::ConnectionRefused)]
        {
            assert_eq!(race(vec![address], within(1), TcpStream::connect).await.unwrap_err().kind(), kind);
        }
    }
}
