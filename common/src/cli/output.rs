//! Prints results, for people or for programs.

use std::{
    borrow::Cow,
    io::{ErrorKind, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use serde_json::json;

use crate::{
    failure::{Kind, Result},
    names::{drives_terminal, printable},
    net::Url,
};

/// Standard output holds one JSON document, so a failure after the result must not add another.
static PRINTED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, Debug)]
pub struct Output {
    json: bool,
}

impl Output {
    pub(super) fn new(json: bool) -> Self {
        Self { json }
    }

    pub fn is_json(self) -> bool {
        self.json
    }

    /// Says that a daemon is ready. It goes on even if nobody reads this.
    pub fn listening(self, url: &Url) {
        let line = if self.json {
            json!({"url": url.to_string()}).to_string()
        } else {
            format!("listening on {url}")
        };
        PRINTED.store(true, Relaxed);
        let _ = writeln!(std::io::stdout(), "{line}");
    }

    /// Prints a command's result in the form that was asked for.
    pub fn print(self, document: &impl Serialize, text: &str) -> Result<()> {
        let shown = match self.json {
            true if PRINTED.swap(true, Relaxed) => return Ok(()),
            true => serde_json::to_string_pretty(document).map_err(|error| Kind::Other.because(error))?,
            false if text.is_empty() => return Ok(()),
            false => text.trim_end().into(),
        };
        match writeln!(std::io::stdout(), "{}", inert(&shown)) {
            // A reader such as `head` has seen enough.
            Err(error) if error.kind() != ErrorKind::BrokenPipe => {
                Err(Kind::Other.because(format!("cannot write to standard output: {error}")))
            }
            _ => Ok(()),
        }
    }
}

/// Escapes all that a terminal would act on but line breaks. The escapes are JSON's, which by itself lets
/// some of these characters through, so a document keeps its value.
fn inert(text: &str) -> Cow<'_, str> {
    // A document can run to hundreds of megabytes. With no early exit, this test is vectorized.
    if text.bytes().fold(true, |plain, byte| plain & matches!(byte, b' '..=b'~' | b'\n')) {
        return text.into();
    }
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if drives_terminal(character) && character != '\n' {
            safe += &format!("\\u{:04x}", u32::from(character));
        } else {
            safe.push(character);
        }
    }
    safe.into()
}

/// A number of bytes, in powers of 1000.
pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().si().to_string()
}

/// "1 image", "2 images".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// Lays out rows under their headings. A heading that begins with `>` has its column set to the right.
pub fn table<H: AsRef<str>>(headings: &[H], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(headings.iter().map(|heading| printable(heading.as_ref().trim_start_matches('>'))));
    for row in rows {
        table.add_row(row.iter().map(|cell| printable(cell)));
    }
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.as_ref().starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}
