//! Requests that fail, wait or break the rules.

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tokio::io::AsyncWriteExt;

use crate::{
    client::*,
    server::{MIB, SIZE, Server},
};

#[tokio::test]
async fn a_refused_request_leaves_the_connection_in_step() {
    let server = Server::unix().await;
    for structured in [false, true] {
        let mut client = Client::open(&server, "huge", structured).await;
        let refused = [
            (0, READ, (1 << 40) - 1, 2, 22),
            (0, READ, u64::MAX, 2, 22),
            (0, READ, 0, 0, 22),
            (0, READ, 0, 32 * MIB + 1, if structured { 75 } else { 22 }),
            (1 << 9, READ, 0, 1, 22),
            (0, BLOCK_STATUS, 1 << 40, 1, 22),
            (0, BLOCK_STATUS, 0, 0, 22),
            (0, 4, 0, 512, 1),
            (0, 6, 0, 512, 1),
            (0, 99, 0, 512, 22),
            (0, 3, 0, 0, 0),
        ];
        for row @ (flags, command, offset, length, errno) in refused {
            assert_eq!(client.call(flags, command, offset, length).await.errno, errno, "{row:?}");
        }
        client.send(&[request(0, WRITE, 0, MIB + 1), vec![7; MIB as usize + 1]].concat()).await;
        assert_eq!(client.reply(0).await.errno, 1);
        assert_eq!(client.call(0, READ, 1 << 39, 32 * MIB).await.payload.len(), 32 << 20);
    }
}

#[tokio::test]
async fn what_cannot_be_answered_ends_the_connection() {
    let server = Server::unix().await;
    for bytes in [vec![0; 28], request(0, WRITE, 0, u32::MAX)] {
        let mut client = Client::open(&server, "disk", true).await;
        client.send(&bytes).await;
        assert_eq!(client.rest().await, b"");
    }
}

#[tokio::test]
async fn a_read_that_fails_is_an_error_and_never_data() {
    let server = Server::unix().await;
    for structured in [false, true] {
        let mut client = Client::open(&server, "broken", structured).await;
        let reply = client.call(0, READ, 0, 512).await;
        assert_eq!((reply.errno, reply.payload.starts_with(b"no site has it")), (5, structured));
        assert!(reply.payload.len() <= 4096);
        assert_eq!(client.call(0, READ, 1, 9).await.payload, server.content[1..10]);
    }
    let mut client = Client::open(&server, "lying", true).await;
    for command in [READ, BLOCK_STATUS] {
        assert_eq!(client.call(0, command, 0, 512).await.errno, 5);
    }
}

#[tokio::test]
async fn one_stretch_is_given_when_one_is_asked_for() {
    let server = Server::unix().await;
    let mut client = Client::open(&server, "disk", true).await;
    let reply = client.call(1 << 3, BLOCK_STATUS, u64::from(MIB) + 1, MIB + 9).await;
    assert_eq!(reply.payload, [MIB - 1, 3].map(u32::to_be_bytes).concat());
}

#[tokio::test]
async fn a_slow_read_is_overtaken_and_still_answered_after_a_goodbye() {
    let server = Server::unix().await;
    let mut client = Client::open(&server, "slow", false).await;
    client.send(&[request(0, READ, 0, 8), request(0, READ, 8, 8), request(0, DISC, 0, 0)].concat()).await;
    client.0.shutdown().await.unwrap();
    for offset in [8, 0] {
        let reply = client.reply(8).await;
        assert_eq!((reply.cookie, &reply.payload[..]), (offset as u64, &server.content[offset..offset + 8]));
        server.release();
    }
    assert_eq!(client.rest().await, b"");
    assert_eq!(server.state.borrow().open, 0);
}

#[tokio::test]
async fn many_requests_at_once_each_get_their_own_bytes() {
    let server = Server::unix().await;
    let mut client = Client::open(&server, "disk", true).await;
    let mut offsets: Vec<u64> = (0..2000).map(|step| step * 1001).collect();
    client.send(&offsets.iter().flat_map(|offset| request(0, READ, *offset, 9001)).collect::<Vec<_>>()).await;
    while !offsets.is_empty() {
        let reply = client.reply(0).await;
        offsets.remove(offsets.binary_search(&reply.cookie).unwrap());
        assert!(reply.payload == server.content[reply.cookie as usize..][..9001]);
    }
}

#[tokio::test]
async fn damaged_conversations_never_panic() {
    // A panic ends only its connection's task, so nothing but the hook sees it. The server runs on this thread.
    thread_local!(static PANICKED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) });
    let usual = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        PANICKED.set(true);
        usual(panic);
    }));
    let server = Server::unix().await;
    let good = [
        option(LIST, &[]),
        option(STRUCTURED_REPLY, &[]),
        option(SET_META_CONTEXT, &allocation("disk")),
        option(GO, &go("disk")),
        request(0, READ, 0, 512),
        request(0, BLOCK_STATUS, 0, SIZE),
        [request(0, WRITE, 0, 4), vec![0; 4]].concat(),
        request(0, READ, u64::from(SIZE) - 1, 1),
        request(0, DISC, 0, 0),
    ];
    for seed in 0..1000 {
        let (mut random, mut bytes) = (StdRng::seed_from_u64(seed), good.concat());
        for _ in 0..random.random_range(1..4) {
            let (place, value) = (random.random_range(0..bytes.len()), [0, 255, random.random()]);
            let end = bytes.len().min(place + random.random_range(1..9));
            bytes[place..end].fill(value[random.random_range(0..3)]);
        }
        let mut client = Client::greet(&server, 3).await;
        client.send(&bytes).await;
        client.0.shutdown().await.unwrap();
        client.rest().await;
        assert!(!PANICKED.get(), "seed {seed}");
    }
    server.until(|state| state.open == 0).await;
}
