//! A client that checks nothing that it sends. Its numbers are from the protocol's document, not from the server.

use std::io::ErrorKind;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
};

use crate::server::{Server, soon};

pub(crate) const EXPORT_NAME: u32 = 1;
pub(crate) const ABORT: u32 = 2;
pub(crate) const LIST: u32 = 3;
pub(crate) const STARTTLS: u32 = 5;
pub(crate) const GO: u32 = 7;
pub(crate) const STRUCTURED_REPLY: u32 = 8;
pub(crate) const SET_META_CONTEXT: u32 = 10;
pub(crate) const ACK: u32 = 1;
pub(crate) const ERR: u32 = 1 << 31;

pub(crate) const READ: u16 = 0;
pub(crate) const WRITE: u16 = 1;
pub(crate) const DISC: u16 = 2;
pub(crate) const BLOCK_STATUS: u16 = 7;

pub(crate) struct Client(pub(crate) UnixStream);

pub(crate) fn counted(text: &str) -> Vec<u8> {
    [&(text.len() as u32).to_be_bytes(), text.as_bytes()].concat()
}

pub(crate) fn option(code: u32, data: &[u8]) -> Vec<u8> {
    [&b"IHAVEOPT"[..], &code.to_be_bytes(), &(data.len() as u32).to_be_bytes(), data].concat()
}

pub(crate) fn go(name: &str) -> Vec<u8> {
    [counted(name), vec![0, 0]].concat()
}

pub(crate) fn allocation(name: &str) -> Vec<u8> {
    [counted(name), vec![0, 0, 0, 1], counted("base:allocation")].concat()
}

/// Its cookie is its offset.
pub(crate) fn request(flags: u16, command: u16, offset: u64, length: u32) -> Vec<u8> {
    let (magic, offset) = (0x2560_9513_u32.to_be_bytes(), offset.to_be_bytes());
    [&magic[..], &flags.to_be_bytes(), &command.to_be_bytes(), &offset, &offset, &length.to_be_bytes()]
        .concat()
}

pub(crate) struct Reply {
    pub(crate) cookie: u64,
    pub(crate) errno: u32,
    /// Data, descriptors or a message.
    pub(crate) payload: Vec<u8>,
}

impl Client {
    pub(crate) async fn greet(server: &Server, flags: u32) -> Self {
        let mut client = Self(UnixStream::connect(&server.socket).await.unwrap());
        assert_eq!(client.take(18).await, b"NBDMAGICIHAVEOPT\0\x03");
        client.send(&flags.to_be_bytes()).await;
        client
    }

    pub(crate) async fn open(server: &Server, name: &str, structured: bool) -> Self {
        let mut client = Self::greet(server, 3).await;
        if structured {
            assert_eq!(client.ask(STRUCTURED_REPLY, &[]).await, ACK);
            assert_eq!(client.ask(SET_META_CONTEXT, &allocation(name)).await, ACK);
        }
        assert_eq!(client.ask(GO, &go(name)).await, ACK);
        client
    }

    pub(crate) async fn send(&mut self, bytes: &[u8]) {
        soon(self.0.write_all(bytes)).await.unwrap();
    }

    pub(crate) async fn take(&mut self, length: u32) -> Vec<u8> {
        let mut bytes = vec![0; length as usize];
        soon(self.0.read_exact(&mut bytes)).await.unwrap();
        bytes
    }

    async fn word(&mut self) -> u32 {
        soon(self.0.read_u32()).await.unwrap()
    }

    pub(crate) async fn ask(&mut self, code: u32, data: &[u8]) -> u32 {
        self.send(&option(code, data)).await;
        self.verdict().await.0
    }

    /// An option's last reply.
    pub(crate) async fn verdict(&mut self) -> (u32, String) {
        loop {
            assert_eq!(self.take(12).await[..8], 0x0003_e889_0455_65a9_u64.to_be_bytes());
            let (kind, length) = (self.word().await, self.word().await);
            let data = self.take(length).await;
            if kind == ACK || kind > ERR {
                return (kind, String::from_utf8(data).unwrap());
            }
        }
    }

    /// A simple reply does not say how much data it has.
    pub(crate) async fn reply(&mut self, simple_length: u32) -> Reply {
        let (magic, second) = (self.word().await, self.word().await);
        let cookie = soon(self.0.read_u64()).await.unwrap();
        if magic == 0x6744_6698 {
            return Reply {
                cookie,
                errno: second,
                payload: self.take(if second == 0 { simple_length } else { 0 }).await,
            };
        }
        assert_eq!((magic, second >> 16), (0x668e_33ef, 1));
        let length = self.word().await;
        let (errno, fields) = match second as u16 {
            1 => (0, self.take(8).await.len()),
            5 => (0, self.take(4).await.len()),
            0x8001 => (self.word().await, 4 + self.take(2).await.len()),
            kind => panic!("a chunk of type {kind}"),
        };
        Reply { cookie, errno, payload: self.take(length - fields as u32).await }
    }

    pub(crate) async fn call(&mut self, flags: u16, command: u16, offset: u64, length: u32) -> Reply {
        self.send(&request(flags, command, offset, length)).await;
        let reply = self.reply(length).await;
        assert_eq!(reply.cookie, offset);
        reply
    }

    /// What comes until the server hangs up.
    pub(crate) async fn rest(mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        if let Err(error) = soon(self.0.read_to_end(&mut rest)).await {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        rest
    }
}
