//! A TCP relay that stands for the network: it counts, slows, delays and breaks what passes.
//!
//! All connections share the link's rate, in each direction. Opening one costs a round trip.
//! Packet headers, loss and TCP's slow start are not modelled.

mod carry;
mod wire;

use std::{
    net::{Shutdown, SocketAddr, TcpListener},
    ops::Sub,
    sync::Arc,
    thread,
    time::Duration,
};

use socket2::SockRef;

use self::wire::{Condition, Direction, Mishap, Wire};
use crate::Port;

/// It keeps the link busy while the reading thread waits for a core.
const ROUTER_QUEUE: Duration = Duration::from_millis(30);
const PROXY_QUEUE: Duration = Duration::from_secs(600);

/// The default is as fast as loopback.
#[derive(Clone, Copy, Debug, Default)]
pub struct Link {
    pub bits_per_second: Option<u64>,
    pub round_trip: Duration,
}

impl Link {
    pub fn new(megabits_per_second: u64, round_trip_millis: u64) -> Self {
        let round_trip = Duration::from_millis(round_trip_millis);
        Self { bits_per_second: Some(megabits_per_second * 1_000_000), round_trip }
    }
}

/// Bytes delivered: `up` to the server, `down` to whoever dialled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub up: u64,
    pub down: u64,
}

impl Traffic {
    pub fn total(self) -> u64 {
        self.up + self.down
    }
}

impl Sub for Traffic {
    type Output = Self;
    fn sub(self, earlier: Self) -> Self {
        Self { up: self.up - earlier.up, down: self.down - earlier.down }
    }
}

pub struct Relay {
    port: Port,
    listener: Arc<TcpListener>,
    wire: Arc<Wire>,
}

impl Relay {
    pub fn new(server: SocketAddr, link: Link) -> Self {
        Self::start(server, Wire::new(link, ROUTER_QUEUE).into(), Direction::Up)
    }

    /// A proxy that takes whatever it is sent at once, and queues it for the link. As in an SSH tunnel, all
    /// connections share the queue.
    pub fn hoarding(server: SocketAddr, link: Link) -> Self {
        Self::start(server, Wire::new(link, PROXY_QUEUE).into(), Direction::Up)
    }

    /// The same link, for the connections that its server makes to a `proxy`. What that sends is `down` there too.
    pub fn outbound(&self, proxy: SocketAddr) -> Self {
        Self::start(proxy, self.wire.clone(), Direction::Down)
    }

    fn start(server: SocketAddr, wire: Arc<Wire>, of_clients: Direction) -> Self {
        let port = Port::reserve();
        let listener = Arc::new(TcpListener::bind(port.address()).expect("a reserved port is free"));
        carry::bound_buffers(&SockRef::from(&*listener)).expect("a socket takes options");
        let relay = Self { port, listener: listener.clone(), wire: wire.clone() };
        thread::spawn(move || {
            while let Ok((client, _)) = listener.accept() {
                let wire = wire.clone();
                // A connection that fails is closed, which is how its ends learn of it.
                thread::spawn(move || carry::connection(&wire, client, server, of_clients));
            }
        });
        relay
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    pub fn url(&self) -> String {
        self.port.url()
    }

    /// All that has been delivered so far.
    pub fn traffic(&self) -> Traffic {
        self.wire.traffic()
    }

    /// Lets this many bytes pass at once, as a shaper does before it holds a link to its rate.
    pub fn allow_burst(&self, bytes: usize) {
        self.wire.allow_burst(bytes);
    }

    /// Breaks the open connections, and loses what they had in flight. New ones work.
    pub fn cut(&self) {
        self.wire.cut();
    }

    /// Cuts once, when exactly this many more bytes have been delivered, both directions together.
    pub fn cut_after(&self, bytes: u64) {
        self.wire.schedule(bytes, Mishap::Cut);
    }

    /// When this many more bytes have been delivered, it delivers nothing until it is restored, not even a close. That
    /// holds a transfer at that point.
    pub fn go_silent_after(&self, bytes: u64) {
        self.wire.schedule(bytes, Mishap::Silence);
    }

    /// Slows to 2 kB/s when this many more bytes have been delivered, until it is restored. That holds a transfer near
    /// that point for minutes, where silence would end it after seconds.
    pub fn trickle_after(&self, bytes: u64) {
        self.wire.schedule(bytes, Mishap::Trickle);
    }

    /// Flips one bit in the byte that follows this many more.
    pub fn flip_bit_after(&self, bytes: u64) {
        self.wire.schedule(bytes, Mishap::FlippedBit);
    }

    /// Whether the last of the four above has yet to happen.
    pub fn is_armed(&self) -> bool {
        self.wire.is_armed()
    }

    /// Cuts, and closes each new connection at once, until it is restored.
    pub fn go_down(&self) {
        self.wire.set(Condition::Down);
        self.wire.cut();
    }

    pub fn restore(&self) {
        self.wire.set(Condition::Working);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.go_down();
        // This wakes the thread that waits in `accept`.
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
    }
}
