//! Text that comes in place of a disk: what a server says when a download fails, or a file that lay beside it.

use blockferry_model::{failure::Result, names::printable};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::{Input, SECTOR};

/// No disk begins with this much text, so the rest is not looked at.
const SAMPLE: u64 = 1 << 20;
const LONGEST_COMPLAINT: u64 = 64 << 10;
const COMPLAINTS: [&str; 24] = [
    "bad gateway",
    "bad request",
    "denied",
    "does not exist",
    "error",
    "exceeded",
    "exception",
    "expired",
    "failed",
    "forbidden",
    "invalid",
    "moved permanently",
    "no such",
    "not allowed",
    "not found",
    "redirecting",
    "required",
    "timed out",
    "timeout",
    "too many",
    "traceback",
    "unauthorized",
    "unavailable",
    "upstream",
];
const QUOTED_CHARACTERS: usize = 80;
const CHECK_THE_SOURCE: &str = "not a disk; if it was downloaded, check the address and the credentials";
const HTML_TAGS: [&str; 9] =
    ["<!doctype html", "<html", "<head", "<body", "<title", "<h1", "<script", "<meta", "<a href"];

/// What the file is, if it is text throughout and of a kind that is no disk.
pub(super) fn describe(input: &Input) -> Result<Option<String>> {
    // Nearly every disk shows in its first sector that it is no text.
    if decode(&input.read_some(0, SECTOR)?).is_none() {
        return Ok(None);
    }
    let Some(whole) = decode(&input.read_some(0, SAMPLE)?) else { return Ok(None) };
    let (text, lower) = (whole.trim(), whole.trim().to_ascii_lowercase());
    let is_markup =
        matches!(text.as_bytes(), [b'<', b'?' | b'!' | b'a'..=b'z' | b'A'..=b'Z', ..]) && text.contains('>');
    Ok(Some(match () {
        _ if text.starts_with("version https://git-lfs.github.com/spec/") => {
            "a Git LFS pointer, not the disk that it stands for; fetch that with `git lfs pull`".into()
        }
        _ if is_markup && lower.contains("envelope") && lower.contains("ovf") => {
            "an OVF descriptor, not a disk; give the disk that it names, or the whole OVA".into()
        }
        _ if is_markup && HTML_TAGS.iter().any(|tag| lower.contains(tag)) => {
            let title = lower.find("<title>").and_then(|at| text[at + "<title>".len()..].split('<').next());
            format!("an HTML web page{}, {CHECK_THE_SOURCE}", title.map(quoted).unwrap_or_default())
        }
        _ if is_markup => {
            let body = text
                .strip_prefix("<?xml")
                .and_then(|rest| rest.split_once("?>"))
                .map_or(text, |split| split.1);
            format!("an XML document{}, {CHECK_THE_SOURCE}", quoted(body))
        }
        _ if is_json(text, input.length > SAMPLE) => {
            format!("a JSON document{}, {CHECK_THE_SOURCE}", quoted(text))
        }
        _ if text.lines().any(is_checksum) => {
            "a checksum list, not a disk; give the file that it is for".into()
        }
        _ if is_complaint(&whole, input.length) => format!("plain text{}, {CHECK_THE_SOURCE}", quoted(text)),
        _ => return Ok(None),
    }))
}

/// A byte that is not UTF-8, as in a page in Latin-1, is replaced.
fn decode(bytes: &[u8]) -> Option<String> {
    let encoding = match bytes {
        _ if let Some((marked, _)) = Encoding::for_bom(bytes) => marked,
        [1..0x7f, 0, 1..0x7f, 0, 1..0x7f, 0, 1..0x7f, 0, ..] => UTF_16LE,
        [0, 1..0x7f, 0, 1..0x7f, 0, 1..0x7f, 0, 1..0x7f, ..] => UTF_16BE,
        _ => UTF_8,
    };
    let text = encoding.decode(bytes).0;
    let is_binary = |character: char| character.is_ascii_control() && !"\t\n\r\x0c\x1b".contains(character);
    (!text.is_empty() && !text.contains(is_binary)).then(|| text.into())
}

fn is_json(text: &str, is_cut: bool) -> bool {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    text.starts_with(['{', '['])
        && values.all(|value| value.err().is_none_or(|error| is_cut && error.is_eof()))
}

/// `HASH  NAME` as coreutils writes it, or `SHA256 (NAME) = HASH` as BSD and OVF manifests do.
fn is_checksum(line: &str) -> bool {
    let is_hash = |word: &str| {
        [32, 40, 56, 64, 96, 128].contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_hexdigit())
    };
    line.split_whitespace().next().is_some_and(is_hash)
        || line
            .rsplit_once('=')
            .is_some_and(|(name, hash)| name.trim_end().ends_with(')') && is_hash(hash.trim()))
}

/// What a server or a tool says when it fails. Other text is no strong evidence, and a disk that was filled with
/// a pattern is text too.
fn is_complaint(text: &str, length: u64) -> bool {
    let lower = text.trim().to_ascii_lowercase();
    let words = lower.split(|character: char| !character.is_ascii_alphanumeric());
    let is_status = |word: &str| word.parse().is_ok_and(|status: u16| (300..600).contains(&status));
    !length.is_multiple_of(SECTOR)
        && length <= LONGEST_COMPLAINT
        && (lower.is_empty()
            || words.take(3).any(is_status)
            || COMPLAINTS.iter().any(|complaint| lower.contains(complaint)))
}

fn quoted(text: &str) -> String {
    let words = text.split_whitespace().take(QUOTED_CHARACTERS).collect::<Vec<_>>().join(" ");
    let start: String = words.chars().take(QUOTED_CHARACTERS).collect();
    if start.is_empty() { start } else { format!(" (`{}`)", printable(&start)) }
}
