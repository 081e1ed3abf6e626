//! A loopback port that no one else is given, even while nothing listens on it.

use std::net::{Ipv4Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

/// Refuses connections until a server that sets `SO_REUSEADDR` listens on it. So a daemon can restart
/// at its old address with no other test's daemon getting in between.
pub struct Port {
    address: SocketAddr,
    _bound: Socket,
}

impl Port {
    pub fn reserve() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("a socket opens");
        socket.set_reuse_address(true).expect("a socket takes options");
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).expect("loopback has a free port");
        let address = socket.local_addr().ok().and_then(|bound| bound.as_socket());
        Self { address: address.expect("a bound socket has an address"), _bound: socket }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }
}
