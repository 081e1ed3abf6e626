//! Writes a layer in one dialect.

use std::io::{self, Write};

use blockferry_model::time::Timestamp;

use super::{
    FIRST_LINE, Field, Header,
    header::{DELTA_BLOCKS, NAME, PARENT, RECORDS, SEAL, SIZE, VOLUME_SIZE},
};
use crate::SECTOR;

/// lvpatch insists that this is the chunk size of its thin pool. It is LVM's smallest.
const CHUNK_SIZE: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Dialect {
    /// `<offset> <length>` records
    #[default]
    Plain,
    /// `W <offset> <length>` records, and the header that lvpatch reads
    Lvdiff,
}

pub struct Writer<W> {
    output: W,
    dialect: Dialect,
}

impl<W: Write> Writer<W> {
    /// Writes the header. One of `fields` replaces the line that has its key.
    pub fn new(mut output: W, dialect: Dialect, header: &Header, fields: &[Field]) -> io::Result<Self> {
        let number = |number: Option<u64>| number.map(|number| number.to_string());
        let mut lines = vec![
            (PARENT, header.parent.clone()),
            (NAME, header.name.clone()),
            ("Date", Some(Timestamp::now().to_string())),
            (SIZE, number(header.size)),
            (SEAL, header.seal.map(|seal| hex::encode(seal.0))),
            (RECORDS, number(header.records)),
        ];
        if dialect == Dialect::Lvdiff {
            lines.push((VOLUME_SIZE, number(header.size.map(|size| size.next_multiple_of(SECTOR)))));
            lines.extend([("Chunk size", number(Some(CHUNK_SIZE))), (DELTA_BLOCKS, number(header.records))]);
        }
        lines.retain(|line| fields.iter().all(|field| field.key != line.0));
        lines.extend(fields.iter().map(|field| (field.key.as_str(), Some(field.value.clone()))));
        writeln!(output, "{FIRST_LINE}")?;
        for (key, value) in lines.into_iter().filter_map(|(key, value)| Some((key, value?))) {
            // lvpatch reads the header as YAML, of which a JSON string is a part.
            let is_word = value.chars().all(|each| each.is_ascii_alphanumeric() || "._-".contains(each));
            let value =
                if dialect == Dialect::Plain || is_word { value } else { serde_json::to_string(&value)? };
            writeln!(output, "{key}: {value}")?;
        }
        writeln!(output)?;
        Ok(Self { output, dialect })
    }

    /// `offset` is at a sector. A last partial sector is padded.
    pub fn record(&mut self, offset: u64, data: &[u8]) -> io::Result<()> {
        let (sector, sectors) = (offset / SECTOR, (data.len() as u64).div_ceil(SECTOR));
        let (line, after) = match self.dialect {
            Dialect::Plain => (format!("{sector:x} {sectors:x}\n"), ""),
            Dialect::Lvdiff => (format!("W {sector:X} {sectors:X}\n"), "\n"),
        };
        let padding = &[0; SECTOR as usize][..(sectors * SECTOR) as usize - data.len()];
        [line.as_bytes(), data, padding, after.as_bytes()]
            .iter()
            .try_for_each(|part| self.output.write_all(part))
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.output.flush()
    }
}
