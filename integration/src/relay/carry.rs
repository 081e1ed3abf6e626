//! Moves one connection's bytes. Each direction has a thread that reads at the link's rate, and one that
//! writes what has spent its time in flight.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use socket2::{Domain, Socket, Type};

use super::{
    Link,
    wire::{Connection, Direction, Wire},
};

/// Loopback would grow a socket's buffers to megabytes, and hide from a sender how slow the link is.
const SOCKET_BUFFER: usize = 256 * 1024;

/// The most that Linux lets a connection have in flight by default.
const LARGEST_WINDOW: usize = 6 << 20;

pub(super) fn bound_buffers(socket: &Socket) -> io::Result<()> {
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    socket.set_tcp_nodelay(true)
}

pub(super) fn connection(
    wire: &Wire,
    client: TcpStream,
    server: SocketAddr,
    of_client: Direction,
) -> io::Result<()> {
    let socket = Socket::new(Domain::for_address(server), Type::STREAM, None)?;
    bound_buffers(&socket)?;
    socket.connect(&server.into())?;
    let Some(connection) = wire.join(client, socket.into()) else { return Ok(()) };
    // TCP's handshake.
    thread::sleep(wire.link.round_trip);
    let Connection { client, server, .. } = &*connection;
    thread::scope(|scope| {
        scope.spawn(|| one_way(wire, &connection, of_client, client, server));
        one_way(wire, &connection, of_client.opposite(), server, client);
    });
    Ok(())
}

fn one_way(
    wire: &Wire,
    connection: &Connection,
    direction: Direction,
    mut from: &TcpStream,
    mut to: &TcpStream,
) {
    let (launch, in_flight) = mpsc::channel();
    let (acknowledge, acknowledged) = mpsc::channel();
    let read = move || {
        let mut buffer = vec![0; bytes_in(wire.link, Duration::from_millis(5)).clamp(512, SOCKET_BUFFER)];
        let window = bytes_in(wire.link, wire.link.round_trip + wire.queue).saturating_add(SOCKET_BUFFER);
        let mut unacknowledged = 0;
        loop {
            // The end of the stream travels as a packet of no bytes.
            let length = from.read(&mut buffer).unwrap_or(0);
            let left = wire.book(direction, length);
            launch.send((left + wire.link.round_trip / 2, buffer[..length].to_vec())).ok()?;
            if length == 0 {
                return Some(());
            }
            thread::sleep(left.saturating_duration_since(Instant::now() + wire.queue));
            unacknowledged += length;
            while unacknowledged > window {
                unacknowledged -= acknowledged.recv().ok()?;
            }
        }
    };
    let mut write = move || {
        for (arrival, mut packet) in &in_flight {
            sleep_until(arrival);
            let mut rest = &mut packet[..];
            while !rest.is_empty() {
                let admitted = wire.admit(connection, direction, rest)?;
                to.write_all(&rest[..admitted]).ok()?;
                rest = &mut rest[admitted..];
            }
            wire.admit(connection, direction, &mut [])?;
            let _ = acknowledge.send(packet.len());
        }
        to.shutdown(Shutdown::Write).ok()
    };
    thread::scope(|scope| {
        scope.spawn(read);
        if write().is_none() {
            let _ = from.shutdown(Shutdown::Read);
        }
        // This closes both channels, and so frees the reader.
        drop(write);
    });
}

fn bytes_in(link: Link, time: Duration) -> usize {
    link.bits_per_second.map_or(LARGEST_WINDOW, |rate| (rate as f64 / 8.0 * time.as_secs_f64()) as usize)
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}
