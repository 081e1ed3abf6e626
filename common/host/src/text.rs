//! Reads a file that a person wrote, as editors leave it: with a byte order mark, or in UTF-16.

use std::{fs::File, io::Read, path::Path};

use blockferry_model::failure::{Kind, OnFile, Result};

/// With a limit, naming a disk by mistake costs nothing.
pub fn read(path: &Path, longest: u64) -> Result<String> {
    let mut bytes = Vec::new();
    let length =
        File::open(path).and_then(|file| file.take(longest + 1).read_to_end(&mut bytes)).on("read", path)?;
    if length as u64 > longest {
        return Err(
            Kind::Usage.because(format!("{} is too long to be the file that was meant", path.display()))
        );
    }
    let units = |unit: fn([u8; 2]) -> u16| Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit));
    let text = match bytes[..] {
        [0xff, 0xfe, ..] => String::from_utf16_lossy(&units(u16::from_le_bytes)),
        [0xfe, 0xff, ..] => String::from_utf16_lossy(&units(u16::from_be_bytes)),
        _ => String::from_utf8_lossy(&bytes).into(),
    };
    Ok(text.trim_start_matches('\u{feff}').into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_gives_the_same_text() {
        let (file, marked) = (tempfile::NamedTempFile::new().unwrap(), "\u{feff}clé\r\n");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(marked.encode_utf16().flat_map(bytes));
        for bytes in [marked.into(), marked[3..].into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            std::fs::write(&file, bytes).unwrap();
            assert_eq!(read(file.path(), 12).unwrap(), "clé\r\n");
            assert_eq!(read(file.path(), 5).unwrap_err().kind, Kind::Usage);
        }
    }
}
