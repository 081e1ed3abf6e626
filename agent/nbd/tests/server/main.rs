//! The server on real sockets, judged by libnbd, by qemu, and by a client that sends whatever it is told to.

#![allow(clippy::unwrap_used, reason = "a test's set-up fails by panicking, as the test does")]

mod bounds;
mod client;
mod handshake;
mod requests;
mod server;
mod socket;
mod tls;
mod tools;
