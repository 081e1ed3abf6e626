//! The other tests believe the relay and the disk comparison, so these are checked first.

use std::{
    fs,
    io::{Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use blockferry_integration::{BLOCK, Link, MIB, Port, Program, Relay, Traffic, disk, wait_until};

use crate::lab;

struct Ends {
    relay: Relay,
    listener: TcpListener,
}

impl Ends {
    fn new(link: Link) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        Self { relay: Relay::new(listener.local_addr().unwrap(), link), listener }
    }

    fn connect(&self) -> (TcpStream, TcpStream) {
        (TcpStream::connect(self.relay.address()).unwrap(), self.listener.accept().unwrap().0)
    }

    /// What the server gets of these bytes, on a new connection.
    fn upload(&self, bytes: &[u8]) -> Vec<u8> {
        let (client, server) = self.connect();
        pass(&client, &server, bytes)
    }
}

fn pass(mut from: &TcpStream, mut to: &TcpStream, bytes: &[u8]) -> Vec<u8> {
    let mut arrived = Vec::new();
    thread::scope(|scope| {
        scope.spawn(move || from.write_all(bytes).and_then(|()| from.shutdown(Shutdown::Write)));
        let _ = to.read_to_end(&mut arrived);
    });
    arrived
}

#[test]
fn the_relay_delivers_and_counts_both_directions() {
    let ends = Ends::new(Link::default());
    let (client, server) = ends.connect();
    let (request, reply) = (disk::noise(1, 9 * MIB), disk::noise(2, 1234));
    assert!(pass(&client, &server, &request) == request);
    assert!(pass(&server, &client, &reply) == reply);
    assert_eq!(ends.relay.traffic(), Traffic { up: 9 * MIB as u64, down: 1234 });
}

/// Only the lower bound: a loaded machine may be slower, but never faster.
#[test]
fn connections_share_the_rate_and_each_pays_the_delay() {
    let ends = Ends::new(Link::new(8, 100));
    let (bytes, start) = (disk::noise(1, 200_000), Instant::now());
    thread::scope(|scope| {
        for (client, server) in [ends.connect(), ends.connect()] {
            let bytes = &bytes;
            scope.spawn(move || assert!(&pass(&client, &server, bytes) == bytes));
        }
    });
    let (handshake, sending, flight) = (100, 400, 50);
    assert!(start.elapsed() >= Duration::from_millis(handshake + sending + flight));
}

#[test]
fn a_cut_comes_at_the_chosen_byte_and_only_once() {
    let ends = Ends::new(Link::default());
    let bytes = disk::noise(1, 9 * MIB);
    ends.relay.cut_after(100_001);
    let arrived = ends.upload(&bytes);
    assert!(arrived.len() <= 100_001 && bytes.starts_with(&arrived));
    assert_eq!(ends.relay.traffic().up, 100_001);
    assert!(ends.upload(&bytes) == bytes);

    ends.relay.go_down();
    assert!(ends.upload(&bytes).is_empty());
}

#[test]
fn a_silent_relay_holds_everything_until_it_is_restored() {
    let ends = Ends::new(Link::default());
    let bytes = disk::noise(1, MIB);
    ends.relay.go_silent_after(5000);
    thread::scope(|scope| {
        let upload = scope.spawn(|| ends.upload(&bytes));
        wait_until("silence", || !ends.relay.is_armed());
        thread::sleep(Duration::from_millis(100));
        let held_at = ends.relay.traffic().up;
        ends.relay.restore();
        assert_eq!(held_at, 5000);
        assert!(upload.join().unwrap() == bytes);
    });
}

#[test]
fn the_relay_flips_only_the_chosen_bit() {
    let ends = Ends::new(Link::default());
    let mut bytes = disk::noise(1, MIB);
    ends.relay.flip_bit_after(777_777);
    let arrived = ends.upload(&bytes);
    bytes[777_777] ^= 1;
    assert!(arrived == bytes);
}

#[test]
fn a_reserved_port_refuses_connections_while_nothing_listens() {
    let port = Port::reserve();
    assert!(TcpStream::connect(port.address()).is_err());
    let _listener = TcpListener::bind(port.address()).unwrap();
    assert!(TcpStream::connect(port.address()).is_ok());
}

#[test]
fn a_process_does_not_outlive_its_handle() {
    let process = Program::new("sleep").args(["600"]).spawn();
    let entry = format!("/proc/{}", process.id());
    assert!(fs::exists(&entry).unwrap());
    drop(process);
    assert!(!fs::exists(&entry).unwrap());
}

#[test]
fn disks_compare_by_content_whatever_their_holes() {
    let lab = lab();
    let bytes = [disk::blocks([1, 0, 2]), vec![0; 3 * MIB], disk::text(3, 513)].concat();
    let (sparse, full) = (lab.disk("sparse", &bytes), lab.path("full"));
    fs::write(&full, &bytes).unwrap();
    disk::assert_holds(&sparse, &bytes);
    assert_eq!(disk::difference(&sparse, &full), None);

    disk::patch(&full, 2_000_000, &[1]);
    for (one, other) in [(&sparse, &full), (&full, &sparse)] {
        assert_eq!(disk::difference(one, other).unwrap(), "they differ at byte 2000000");
    }
    assert!(disk::difference(&sparse, &lab.disk("longer", &[&bytes[..], &[0]].concat())).is_some());
}

#[test]
fn missing_counts_each_new_block_once() {
    let lab = lab();
    let old = lab.disk("old", &disk::blocks([1, 2, 3]));
    let new = lab.disk("new", &[disk::blocks([3, 0, 4, 4, 1]), vec![9; 10]].concat());
    assert_eq!(disk::data_bytes(&new), 4 * BLOCK as u64 + 10);
    assert_eq!(disk::missing_bytes(&new, &[&old]), BLOCK as u64 + 10);
    let edited = lab.disk("edited", &disk::edited(1, &disk::blocks([1, 2, 3])));
    assert_eq!(disk::missing_bytes(&edited, &[&old]), 3 * BLOCK as u64);
}
