//! A listener takes and removes only what is its own.

use std::{fs, os::unix::fs::MetadataExt};

use blockferry_model::failure::Kind;
use blockferry_nbd::Listener;
use tempfile::TempDir;
use tokio::net::UnixDatagram;

#[tokio::test]
async fn a_stale_socket_is_taken_over_and_a_live_one_is_not() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("socket");
    // Bound but never listening, which is how a dead server's file looks.
    let stale = socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM, None).unwrap();
    stale.bind(&socket2::SockAddr::unix(&path).unwrap()).unwrap();
    let usual = path.metadata().unwrap().mode() & 0o777;
    let _listener = Listener::unix(&path).await.unwrap();
    assert_eq!(path.metadata().unwrap().mode() & 0o777, usual & 0o660);
    assert_eq!(Listener::unix(&path).await.err().unwrap().kind, Kind::Conflict);
    assert!(path.exists());
}

#[tokio::test]
async fn what_is_not_ours_is_left_alone() {
    let directory = TempDir::new().unwrap();
    let path = directory.path().join("socket");
    let listener = Listener::unix(&path).await.unwrap();
    fs::remove_file(&path).unwrap();
    fs::write(&path, "mine").unwrap();
    drop(listener);
    assert_eq!(Listener::unix(&path).await.err().unwrap().kind, Kind::Conflict);
    assert_eq!(fs::read(&path).unwrap(), b"mine");

    let path = directory.path().join("datagrams");
    let _other = UnixDatagram::bind(&path).unwrap();
    assert!(Listener::unix(&path).await.is_err());
}

#[tokio::test]
async fn a_path_that_is_too_long_is_a_usage_error() {
    let directory = TempDir::new().unwrap();
    let failure = Listener::unix(&directory.path().join("s".repeat(108))).await.err().unwrap();
    assert_eq!(failure.kind, Kind::Usage);
}
