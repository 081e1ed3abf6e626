//! What a relay's connections share: the link's time, the counts, and what is to go wrong.

use std::{
    net::{Shutdown, TcpStream},
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use super::{Link, Traffic};

/// What a trickling link lets through on each connection, and how often.
const DRIP: (u64, Duration) = (200, Duration::from_millis(100));

#[derive(Clone, Copy)]
pub(super) enum Direction {
    Up,
    Down,
}

impl Direction {
    pub(super) fn opposite(self) -> Self {
        match self {
            Self::Up => Self::Down,
            Self::Down => Self::Up,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Condition {
    Working,
    Silent,
    Trickling,
    Down,
}

#[derive(Clone, Copy)]
pub(super) enum Mishap {
    Cut,
    Silence,
    Trickle,
    FlippedBit,
}

pub(super) struct Connection {
    pub(super) client: TcpStream,
    pub(super) server: TcpStream,
    is_cut: AtomicBool,
}

pub(super) struct Wire {
    pub(super) link: Link,
    /// How much of the link's time may be booked ahead.
    pub(super) queue: Duration,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    condition: Condition,
    connections: Vec<Weak<Connection>>,
    /// By direction.
    delivered: [u64; 2],
    busy_until: [Instant; 2],
    /// Bytes that may yet pass in no time.
    burst: usize,
    /// Due when this much has been delivered in all.
    mishap: Option<(u64, Mishap)>,
}

impl Wire {
    pub(super) fn new(link: Link, queue: Duration) -> Self {
        let state = State {
            condition: Condition::Working,
            connections: Vec::new(),
            delivered: [0; 2],
            busy_until: [Instant::now(); 2],
            burst: 0,
            mishap: None,
        };
        Self { link, queue, state: Mutex::new(state), changed: Condvar::new() }
    }

    pub(super) fn traffic(&self) -> Traffic {
        let [up, down] = self.state.lock().delivered;
        Traffic { up, down }
    }

    pub(super) fn set(&self, condition: Condition) {
        self.state.lock().condition = condition;
        self.changed.notify_all();
    }

    pub(super) fn schedule(&self, after: u64, mishap: Mishap) {
        let mut state = self.state.lock();
        state.mishap = Some((state.total() + after, mishap));
    }

    pub(super) fn allow_burst(&self, bytes: usize) {
        self.state.lock().burst = bytes;
    }

    pub(super) fn is_armed(&self) -> bool {
        self.state.lock().mishap.is_some()
    }

    pub(super) fn cut(&self) {
        self.state.lock().cut();
        self.changed.notify_all();
    }

    /// Takes on a connection, unless the link is down.
    pub(super) fn join(&self, client: TcpStream, server: TcpStream) -> Option<Arc<Connection>> {
        let connection = Arc::new(Connection { client, server, is_cut: false.into() });
        let mut state = self.state.lock();
        state.connections.retain(|connection| connection.strong_count() > 0);
        state.connections.push(Arc::downgrade(&connection));
        (state.condition != Condition::Down).then_some(connection)
    }

    /// Books the link for some bytes, and says when the last of them will have left.
    pub(super) fn book(&self, direction: Direction, bytes: usize) -> Instant {
        let mut state = self.state.lock();
        let slow = bytes.saturating_sub(state.burst);
        state.burst -= bytes - slow;
        let seconds = self.link.bits_per_second.map_or(0.0, |rate| 8.0 * slow as f64 / rate as f64);
        let busy_until = &mut state.busy_until[direction as usize];
        *busy_until = Instant::now().max(*busy_until) + Duration::from_secs_f64(seconds);
        *busy_until
    }

    /// Waits out any silence, and says how many of these bytes get through before the next mishap.
    /// It is `None` once the connection is cut. With no bytes, it only lets a mishap that is due happen.
    pub(super) fn admit(&self, on: &Connection, direction: Direction, bytes: &mut [u8]) -> Option<usize> {
        let mut state = self.state.lock();
        if state.condition == Condition::Trickling {
            self.changed.wait_for(&mut state, DRIP.1);
        }
        loop {
            match state.mishap.filter(|(due, _)| *due == state.total()) {
                Some((_, Mishap::Cut)) => state.cut(),
                Some((_, Mishap::Silence)) => state.condition = Condition::Silent,
                Some((_, Mishap::Trickle)) => state.condition = Condition::Trickling,
                Some((_, Mishap::FlippedBit)) if !bytes.is_empty() => bytes[0] ^= 1,
                _ if on.is_cut.load(Relaxed) => return None,
                _ if state.condition == Condition::Silent => {
                    self.changed.wait(&mut state);
                    continue;
                }
                _ => break,
            }
            state.mishap = None;
            self.changed.notify_all();
        }
        let room = state.mishap.map_or(u64::MAX, |(due, _)| due - state.total());
        let room = if state.condition == Condition::Trickling { room.min(DRIP.0) } else { room };
        let admitted = room.min(bytes.len() as u64);
        state.delivered[direction as usize] += admitted;
        Some(admitted as usize)
    }
}

impl State {
    fn total(&self) -> u64 {
        self.delivered.iter().sum()
    }

    fn cut(&mut self) {
        for connection in self.connections.drain(..).filter_map(|connection| connection.upgrade()) {
            connection.is_cut.store(true, Relaxed);
            let _ = connection.client.shutdown(Shutdown::Both);
            let _ = connection.server.shutdown(Shutdown::Both);
        }
    }
}
