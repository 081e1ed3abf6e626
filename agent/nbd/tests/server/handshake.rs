//! Options that the usual clients do not send.

use crate::{
    client::*,
    server::{MIB, SIZE, Server},
};

#[tokio::test]
async fn an_old_client_chooses_by_export_name() {
    let server = Server::unix().await;
    for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
        let mut client = Client::greet(&server, flags).await;
        client.send(&option(EXPORT_NAME, b"")).await;
        assert_eq!(client.take(10 + padding).await[..8], u64::from(SIZE).to_be_bytes());
        assert_eq!(client.call(0, READ, 5, 3).await.payload, server.content[5..8]);
    }
    let mut client = Client::greet(&server, 3).await;
    client.send(&option(EXPORT_NAME, b"missing")).await;
    assert_eq!(client.rest().await, b"");
}

#[tokio::test]
async fn a_refused_option_leaves_the_handshake_in_step() {
    let server = Server::unix().await;
    let mut client = Client::greet(&server, 3).await;
    let refused = [
        (99, vec![1; 100], 1),
        (99, vec![1; MIB as usize], 1),
        (STARTTLS, vec![], 2),
        (LIST, vec![0], 3),
        (GO, vec![255; 6], 3),
        (GO, [go("disk"), vec![0]].concat(), 3),
        (GO, go("a\0b"), 3),
        (GO, go(&"n".repeat(4097)), 3),
        (SET_META_CONTEXT, allocation("disk"), 3),
        (GO, vec![0; MIB as usize], 9),
    ];
    for (row, (code, data, error)) in refused.into_iter().enumerate() {
        assert_eq!(client.ask(code, &data).await, ERR + error, "row {row}");
    }
    for (name, error, message) in [("secret", 2, "not for you"), ("x", 6, "there is no x")] {
        client.send(&option(GO, &go(name))).await;
        assert_eq!(client.verdict().await, (ERR + error, message.into()));
    }
    assert_eq!(client.ask(ABORT, b"ignored").await, ACK);
    assert_eq!(client.rest().await, b"");
}

#[tokio::test]
async fn a_context_holds_only_for_its_export_and_until_the_next_selection() {
    let server = Server::unix().await;
    for (selections, errno) in [
        (vec![allocation("disk")], 0),
        (vec![allocation("odd")], 22),
        (vec![allocation("disk"), vec![1]], 22),
    ] {
        let mut client = Client::greet(&server, 3).await;
        client.ask(STRUCTURED_REPLY, &[]).await;
        for selection in selections {
            client.ask(SET_META_CONTEXT, &selection).await;
        }
        assert_eq!(client.ask(GO, &go("disk")).await, ACK);
        assert_eq!(client.call(0, BLOCK_STATUS, 0, 512).await.errno, errno);
    }
}

#[tokio::test]
async fn what_cannot_be_answered_ends_the_handshake() {
    let server = Server::unix().await;
    assert_eq!(Client::greet(&server, 7).await.rest().await, b"");
    for bytes in [&b"NOTANOPT"[..], b"IHAVEOPT\0\0\0\x07\xff\xff\xff\xff"] {
        let mut client = Client::greet(&server, 3).await;
        client.send(bytes).await;
        assert_eq!(client.rest().await, b"");
    }
}
