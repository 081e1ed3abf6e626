//! No client costs more than its share, or anything once it has gone.

use std::time::Duration;

use tokio::time::{advance, pause, resume};

use crate::{
    client::*,
    server::{MIB, Server},
};

async fn an_hour_passes() {
    pause();
    advance(Duration::from_secs(3600)).await;
    resume();
}

#[tokio::test]
async fn a_client_that_goes_away_cancels_its_reads() {
    let server = Server::unix().await;
    let mut client = Client::open(&server, "slow", true).await;
    client.send(&request(0, READ, 0, 512).repeat(500)).await;
    server.until(|state| state.held == 128).await;
    drop(client);
    server.until(|state| state.held == 0 && state.open == 0).await;
    assert_eq!(server.state.borrow().reads, 128);
}

#[tokio::test]
async fn clients_that_take_no_replies_hold_bounded_memory_and_are_cut_off() {
    let server = Server::unix().await;
    let mut stalled = Vec::new();
    for _ in 0..4 {
        let mut client = Client::open(&server, "huge", true).await;
        client.send(&request(0, READ, 0, 32 * MIB).repeat(10)).await;
        client.take(1).await;
        stalled.push(client);
    }
    let mut other = Client::open(&server, "disk", true).await;
    other.send(&request(0, READ, 0, 2 * MIB)).await;
    assert_eq!(other.call(0, READ, 1, 4096).await.errno, 0);
    assert_eq!(server.state.borrow().reads, 4 * 2 + 1);
    an_hour_passes().await;
    assert!(other.reply(0).await.payload == server.content[..2 * MIB as usize]);
    server.until(|state| state.open == 1).await;
}

#[tokio::test]
async fn only_the_clients_part_of_the_handshake_has_a_deadline() {
    let server = Server::unix().await;
    let silent = Client::greet(&server, 3).await;
    let mut idle = Client::open(&server, "disk", true).await;
    let mut waiting = Client::greet(&server, 3).await;
    waiting.send(&option(GO, &go("late"))).await;
    server.until(|state| state.held == 1).await;
    an_hour_passes().await;
    assert_eq!(silent.rest().await, b"");
    server.release();
    assert_eq!(waiting.verdict().await.0, ACK);
    assert_eq!(idle.call(0, READ, 0, 1).await.errno, 0);
}

#[tokio::test]
async fn options_do_not_go_on_for_ever() {
    let server = Server::unix().await;
    let mut client = Client::greet(&server, 3).await;
    client.send(&option(STRUCTURED_REPLY, &[]).repeat(300)).await;
    assert_eq!(client.rest().await.len(), 256 * 20);
}

#[tokio::test]
async fn dropping_the_server_ends_its_connections_and_removes_its_socket() {
    let server = Server::unix().await;
    let client = Client::open(&server, "disk", true).await;
    server.task.abort();
    assert_eq!(client.rest().await, b"");
    server.until(|state| state.open == 0).await;
    assert!(!server.socket.exists());
}
