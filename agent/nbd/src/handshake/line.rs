//! The handshake's messages, sent and received against one deadline.
//!
//! Nothing is read ahead, so no byte that came in the clear can be taken for one that came after `STARTTLS`.

use std::{io, time::Duration};

use bytes::BufMut;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, sink},
    time::{Instant, timeout},
};

use crate::{
    limits::{HANDSHAKE_PATIENCE, LONGEST_OPTION, LONGEST_PAYLOAD},
    tls::Tls,
    wire::{Wire, breach},
};

const OPTION_MAGIC: u64 = u64::from_be_bytes(*b"IHAVEOPT");
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;
const FIXED_NEWSTYLE: u16 = 1;
const NO_ZEROES: u16 = 2;

/// What is left of the time that the client may keep the server waiting.
struct Patience(Duration);

impl Patience {
    async fn wait<T>(&mut self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        let start = Instant::now();
        let outcome = timeout(self.0, step).await;
        self.0 = self.0.saturating_sub(start.elapsed());
        outcome.map_err(|_| io::Error::new(io::ErrorKind::TimedOut, "the client took too long"))?
    }
}

pub(super) struct ClientFlags {
    pub(super) fixed_newstyle: bool,
    pub(super) no_zeroes: bool,
}

pub(super) struct Line {
    wire: Wire,
    patience: Patience,
}

impl Line {
    pub(super) async fn greet(wire: Wire) -> io::Result<(Self, ClientFlags)> {
        let mut line = Self { wire, patience: Patience(HANDSHAKE_PATIENCE) };
        let offered = FIXED_NEWSTYLE | NO_ZEROES;
        line.send(&[&b"NBDMAGIC"[..], &OPTION_MAGIC.to_be_bytes(), &offered.to_be_bytes()].concat()).await?;
        let flags = line.patience.wait(line.wire.read_u32()).await?;
        if flags & !u32::from(offered) != 0 {
            return Err(breach("the client set flags that were not offered"));
        }
        let has = |flag| flags & u32::from(flag) != 0;
        Ok((line, ClientFlags { fixed_newstyle: has(FIXED_NEWSTYLE), no_zeroes: has(NO_ZEROES) }))
    }

    /// An option's code, and its data unless that was too long to keep.
    pub(super) async fn receive(&mut self) -> io::Result<(u32, Option<Vec<u8>>)> {
        let wire = &mut self.wire;
        let option = async {
            if wire.read_u64().await? != OPTION_MAGIC {
                return Err(breach("an option has the wrong magic number"));
            }
            let (code, length) = (wire.read_u32().await?, wire.read_u32().await?);
            if length > LONGEST_PAYLOAD {
                return Err(breach("an option is far too long"));
            }
            if length > LONGEST_OPTION {
                copy(&mut wire.take(length.into()), &mut sink()).await?;
                return Ok((code, None));
            }
            let mut data = vec![0; length as usize];
            wire.read_exact(&mut data).await?;
            Ok((code, Some(data)))
        };
        self.patience.wait(option).await
    }

    pub(super) async fn reply(&mut self, option: u32, kind: u32, parts: &[&[u8]]) -> io::Result<()> {
        let data = parts.concat();
        let mut message = Vec::new();
        message.put_u64(REPLY_MAGIC);
        message.put_u32(option);
        message.put_u32(kind);
        message.put_u32(data.len() as u32);
        message.put_slice(&data);
        self.send(&message).await
    }

    pub(super) async fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.patience.wait(self.wire.write_all(bytes)).await?;
        self.patience.wait(self.wire.flush()).await
    }

    pub(super) async fn secure(self, tls: &Tls) -> io::Result<Self> {
        let Self { wire, mut patience } = self;
        Ok(Self { wire: Box::new(patience.wait(tls.0.accept(wire)).await?), patience })
    }

    pub(super) async fn close(mut self) -> io::Result<()> {
        self.patience.wait(self.wire.shutdown()).await
    }

    pub(super) fn into_wire(self) -> Wire {
        self.wire
    }
}
