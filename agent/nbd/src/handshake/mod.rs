//! The fixed newstyle handshake: a client's options, until it has chosen an export or given up.

mod describe;
mod line;
mod option;

use std::io;

use line::Line;
use option::{
    ABORT, ALLOCATION, Ask, ERR_INVALID, ERR_POLICY, ERR_TLS_REQD, EXPORT_NAME, Refusal, SET_META_CONTEXT,
    STARTTLS,
};

use crate::{
    export::Exports,
    limits::{MOST_OPTIONS, OPTIONS_PER_LISTED_EXPORT},
    tls::Tls,
    transmission::{ALLOCATION_ID, Terms},
    wire::{Wire, breach, clipped, is_string},
};

const REP_ACK: u32 = 1;
const REP_SERVER: u32 = 2;
const REP_INFO: u32 = 3;
const REP_META_CONTEXT: u32 = 4;

struct Handshake<'a> {
    line: Line,
    exports: &'a dyn Exports,
    /// While this is here, nothing else can be agreed. So `STARTTLS` finds no state that it would have to forget.
    awaited_tls: Option<Tls>,
    has_tls: bool,
    no_zeroes: bool,
    structured: bool,
    /// The export for which `base:allocation` was last selected.
    allocation_of: Option<String>,
    listed: usize,
}

enum Next {
    Continue,
    Refuse(Refusal),
    Secure(Tls),
    Transmit(Terms),
    Close,
}

/// Gives nothing if the client only came to ask.
pub(crate) async fn negotiate(
    wire: Wire,
    exports: &dyn Exports,
    tls: Option<Tls>,
) -> io::Result<Option<(Wire, Terms)>> {
    let (line, flags) = Line::greet(wire).await?;
    if tls.is_some() && !flags.fixed_newstyle {
        return Err(breach("the client is too old for TLS"));
    }
    let mut handshake = Handshake {
        line,
        exports,
        has_tls: tls.is_some(),
        awaited_tls: tls,
        no_zeroes: flags.no_zeroes,
        structured: false,
        allocation_of: None,
        listed: 0,
    };
    let mut options = 0;
    while options < MOST_OPTIONS + handshake.listed * OPTIONS_PER_LISTED_EXPORT {
        options += 1;
        let (option, data) = handshake.line.receive().await?;
        match handshake.answer(option, data.as_deref()).await? {
            Next::Continue => {}
            // The protocol gives this option no way to fail but hanging up.
            Next::Refuse(refusal) if option == EXPORT_NAME => return Err(io::Error::other(refusal.message)),
            Next::Refuse(Refusal { code, message }) => {
                handshake.line.reply(option, code, &[clipped(&message)]).await?
            }
            Next::Secure(tls) => handshake.line = handshake.line.secure(&tls).await?,
            Next::Transmit(terms) => return Ok(Some((handshake.line.into_wire(), terms))),
            Next::Close => return handshake.line.close().await.map(|()| None),
        }
    }
    Err(breach("the client sent too many options"))
}

impl Handshake<'_> {
    async fn answer(&mut self, option: u32, data: Option<&[u8]>) -> io::Result<Next> {
        let refuse = |code, message| Ok(Next::Refuse(Refusal::new(code, message)));
        if self.awaited_tls.is_some() && !matches!(option, STARTTLS | ABORT) {
            return refuse(ERR_TLS_REQD, "this server requires TLS and a client certificate");
        }
        if option == SET_META_CONTEXT {
            // Even one that fails replaces the last.
            self.allocation_of = None;
        }
        let next = match Ask::parse(option, data) {
            Err(refusal) => Next::Refuse(refusal),
            Ok(Ask::ExportName(name)) => return self.export_name(name).await,
            Ok(Ask::Abort) => Next::Close,
            Ok(Ask::List) => self.list(option).await?,
            Ok(Ask::StartTls) => match self.awaited_tls.take() {
                Some(tls) => Next::Secure(tls),
                None if self.has_tls => return refuse(ERR_INVALID, "TLS has already been started"),
                None => return refuse(ERR_POLICY, "this server was started without TLS"),
            },
            Ok(Ask::Info { name, wanted, go }) => self.info(option, name, &wanted, go).await?,
            Ok(Ask::StructuredReply) => {
                self.structured = true;
                Next::Continue
            }
            Ok(Ask::MetaContext { set: true, .. }) if !self.structured => {
                return refuse(ERR_INVALID, "structured replies must be agreed first");
            }
            // Every export has this context, so none needs opening.
            Ok(Ask::MetaContext { name, allocation: true, set }) => {
                if set {
                    self.allocation_of = Some(name.to_owned());
                }
                let id = if set { ALLOCATION_ID } else { 0 };
                self.line.reply(option, REP_META_CONTEXT, &[&id.to_be_bytes(), ALLOCATION]).await?;
                Next::Continue
            }
            Ok(Ask::MetaContext { .. }) => Next::Continue,
        };
        if !matches!(next, Next::Refuse(_)) {
            self.line.reply(option, REP_ACK, &[]).await?;
        }
        Ok(next)
    }

    async fn list(&mut self, option: u32) -> io::Result<Next> {
        let names = match self.exports.names().await {
            Ok(names) => names,
            Err(failure) => return Ok(Next::Refuse(failure.into())),
        };
        self.listed = self.listed.max(names.len());
        for name in names.iter().filter(|name| is_string(name)) {
            self.line
                .reply(option, REP_SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()])
                .await?;
        }
        Ok(Next::Continue)
    }

    async fn info(&mut self, option: u32, name: &str, wanted: &[u16], go: bool) -> io::Result<Next> {
        let terms = match self.open(name).await {
            Ok(terms) => terms,
            Err(refusal) => return Ok(Next::Refuse(refusal)),
        };
        for (kind, data) in describe::information(&terms, wanted) {
            self.line.reply(option, REP_INFO, &[&kind.to_be_bytes(), &data]).await?;
        }
        Ok(if go { Next::Transmit(terms) } else { Next::Continue })
    }

    async fn export_name(&mut self, name: &str) -> io::Result<Next> {
        let terms = match self.open(name).await {
            Ok(terms) => terms,
            Err(refusal) => return Ok(Next::Refuse(refusal)),
        };
        let mut reply = describe::size_and_flags(&terms);
        if !self.no_zeroes {
            reply.extend([0; 124]);
        }
        self.line.send(&reply).await?;
        Ok(Next::Transmit(terms))
    }

    async fn open(&mut self, name: &str) -> Result<Terms, Refusal> {
        let export = self.exports.open(name).await?;
        let allocation = self.allocation_of.as_deref() == Some(name);
        Ok(Terms { size: export.size(), export, structured: self.structured, allocation })
    }
}
