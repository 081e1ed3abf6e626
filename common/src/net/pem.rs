//! Reads PEM as editors and secret stores leave it: in UTF-16, indented, joined with spaces, or with `\n` spelled out.

use std::{fs::File, io::Read, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD_NO_PAD};
use blockferry_model::failure::{OnFile, Result};

/// Far more than any certificates and key, and little enough that naming a disk by mistake costs nothing.
const LONGEST_FILE: u64 = 1 << 20;
const LINE: usize = 64;
const BEGIN: &str = "-----BEGIN";

/// The text of a file that holds PEM.
pub fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(LONGEST_FILE).read_to_end(&mut bytes)).on("read", path)?;
    Ok(ascii(bytes))
}

/// PEM is ASCII, so in UTF-16 of either byte order the other half of each unit is zero.
fn ascii(bytes: Vec<u8>) -> String {
    bytes.into_iter().filter(|&byte| byte != 0 && byte.is_ascii()).map(char::from).collect()
}

/// The PEM that this text is, or holds in base64: in lines or not, padded or not, in either alphabet.
pub fn unwrapped(text: &str) -> Option<String> {
    if text.contains(BEGIN) {
        return Some(text.into());
    }
    let digit = |character| match character {
        '-' => Some('+'),
        '_' => Some('/'),
        '=' | '"' | '\'' | '\u{feff}' => None,
        other => Some(other).filter(|other| !other.is_whitespace()),
    };
    let digits: String = with_line_ends(text).chars().filter_map(digit).collect();
    STANDARD_NO_PAD.decode(digits).ok().map(ascii).filter(|decoded| decoded.contains(BEGIN))
}

fn with_line_ends(text: &str) -> String {
    text.replace("\\r", "").replace("\\n", "\n")
}

/// Each whole section whose label ends with `kind`, in standard form.
pub fn sections(text: &str, kind: &str) -> Vec<String> {
    let standard = |section: &str| {
        let (label, rest) = section.split_once("-----")?;
        let label = label.split_whitespace().collect::<Vec<_>>().join(" ");
        let body: Vec<_> = rest.split_once("-----END")?.0.split_whitespace().flat_map(str::chars).collect();
        let lines: String = body.chunks(LINE).flat_map(|line| line.iter().chain(&['\n'])).collect();
        label.ends_with(kind).then(|| format!("-----BEGIN {label}-----\n{lines}-----END {label}-----\n"))
    };
    with_line_ends(text).split(BEGIN).skip(1).filter_map(standard).collect()
}
