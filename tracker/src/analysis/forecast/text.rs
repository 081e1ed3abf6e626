//! Reads a scenario's text however an editor saved it.

use std::{fs::File, io::Read, path::Path};

use blockferry_model::failure::{Kind, OnFile, Result};

/// The longest scenario, in bytes. It fits in one message.
const LONGEST: u64 = 2 << 20;

pub(crate) fn read(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(LONGEST + 1).read_to_end(&mut bytes)).on("read", path)?;
    if bytes.len() as u64 > LONGEST {
        return Err(
            Kind::Usage.because(format!("{} is too large for a scenario: at most 2 MiB", path.display()))
        );
    }
    decode(&bytes).map_err(|line| {
        Kind::Usage
            .because(format!("{}: line {line} is not UTF-8 text; save the file as UTF-8", path.display()))
    })
}

/// Takes UTF-8 or UTF-16, with any line ends. Which legacy code page a file is in cannot be known, so that gives
/// the first line that is in one.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    let wide = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (pairs, []) => {
            String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).map_err(|_| 1_usize)
        }
        _ => Err(1),
    };
    let text = match bytes {
        // TOML begins with an ASCII character, so a zero shows UTF-16 even without a mark.
        [0xff, 0xfe, ..] | [_, 0, ..] => wide(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => wide(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.into()).map_err(|error| {
            bytes[..error.utf8_error().valid_up_to()].split(|&byte| byte == b'\n').count()
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_reads_the_same_however_it_was_saved() {
        let clean = "title = \"été\"\nseed = 1\n";
        for text in
            [clean.into(), format!("\u{feff}{clean}"), clean.replace('\n', "\r\n"), clean.replace('\n', "\r")]
        {
            let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for saved in [text.as_bytes().into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(decode(&saved).as_deref(), Ok(clean), "{saved:?}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_by_line() {
        assert_eq!(decode(b"seed = 1\ntitle = \"\xe9t\xe9\"\n"), Err(2));
    }
}
