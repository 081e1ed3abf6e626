//! What a client's option asks for, or why it cannot be taken. No I/O.

use blockferry_model::failure::{Failure, Kind};
use bytes::Buf;

use crate::wire::is_string;

pub(super) const EXPORT_NAME: u32 = 1;
pub(super) const ABORT: u32 = 2;
const LIST: u32 = 3;
pub(super) const STARTTLS: u32 = 5;
const INFO: u32 = 6;
const GO: u32 = 7;
const STRUCTURED_REPLY: u32 = 8;
const LIST_META_CONTEXT: u32 = 9;
pub(super) const SET_META_CONTEXT: u32 = 10;

const ERROR: u32 = 1 << 31;
const ERR_UNSUP: u32 = ERROR + 1;
pub(super) const ERR_POLICY: u32 = ERROR + 2;
pub(super) const ERR_INVALID: u32 = ERROR + 3;
pub(super) const ERR_TLS_REQD: u32 = ERROR + 5;
const ERR_UNKNOWN: u32 = ERROR + 6;
const ERR_TOO_BIG: u32 = ERROR + 9;

pub(super) const ALLOCATION: &[u8] = b"base:allocation";

pub(super) enum Ask<'a> {
    ExportName(&'a str),
    Abort,
    List,
    StartTls,
    Info { name: &'a str, wanted: Vec<u16>, go: bool },
    StructuredReply,
    MetaContext { name: &'a str, allocation: bool, set: bool },
}

pub(super) struct Refusal {
    pub(super) code: u32,
    pub(super) message: String,
}

impl Refusal {
    pub(super) fn new(code: u32, message: &str) -> Self {
        Self { code, message: message.to_owned() }
    }
}

impl From<Failure> for Refusal {
    fn from(Failure { kind, message }: Failure) -> Self {
        Self { code: if kind == Kind::Denied { ERR_POLICY } else { ERR_UNKNOWN }, message }
    }
}

impl<'a> Ask<'a> {
    /// There is no `data` if it was too long to keep.
    pub(super) fn parse(option: u32, data: Option<&'a [u8]>) -> Result<Self, Refusal> {
        let parse: fn(u32, &mut &'a [u8]) -> Option<Self> = match option {
            ABORT => return Ok(Self::Abort),
            EXPORT_NAME => |_, data| text(std::mem::take(data)).map(Self::ExportName),
            LIST => |_, _| Some(Self::List),
            STARTTLS => |_, _| Some(Self::StartTls),
            STRUCTURED_REPLY => |_, _| Some(Self::StructuredReply),
            INFO | GO => Self::info,
            LIST_META_CONTEXT | SET_META_CONTEXT => Self::meta_context,
            _ => return Err(Refusal::new(ERR_UNSUP, "this server does not know that option")),
        };
        let mut data = data.ok_or_else(|| Refusal::new(ERR_TOO_BIG, "the option is too long"))?;
        let ask = parse(option, &mut data).filter(|_| data.is_empty());
        ask.ok_or_else(|| Refusal::new(ERR_INVALID, "the option is malformed"))
    }

    fn info(option: u32, data: &mut &'a [u8]) -> Option<Self> {
        let name = text(counted(data)?)?;
        let wanted = (0..data.try_get_u16().ok()?).map(|_| data.try_get_u16().ok()).collect::<Option<_>>()?;
        Some(Self::Info { name, wanted, go: option == GO })
    }

    fn meta_context(option: u32, data: &mut &'a [u8]) -> Option<Self> {
        let set = option == SET_META_CONTEXT;
        let name = text(counted(data)?)?;
        let queries = data.try_get_u32().ok()?;
        // No query, or the bare namespace, lists everything and selects nothing.
        let mut allocation = queries == 0 && !set;
        for _ in 0..queries {
            let query = counted(data)?;
            allocation |= query == ALLOCATION || (query == b"base:" && !set);
        }
        Some(Self::MetaContext { name, allocation, set })
    }
}

fn counted<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let length = data.try_get_u32().ok()?;
    data.split_off(..length as usize)
}

fn text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| is_string(text))
}
