//! Prints results, for people or for programs.

use std::{
    borrow::Cow,
    io::{ErrorKind, Write},
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{drives_terminal, printable},
};
use comfy_table::{CellAlignment, Table, presets};
use serde::Serialize;
use serde_json::{Value, json};

use super::Notice;

/// Standard output holds one JSON document, so a failure after the result must not add another.
static PRINTED: AtomicBool = AtomicBool::new(false);
/// Those that the document has yet to carry.
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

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

    /// Warns on standard error now, and in the `warnings` of the JSON document when that is printed.
    pub fn warn(self, text: impl Into<String>) {
        let text = text.into();
        Notice::Warning.tell(&text);
        WARNINGS.lock().unwrap_or_else(PoisonError::into_inner).push(text);
    }

    /// Says that a daemon is ready. It goes on even if nobody reads this.
    pub fn listening(self, url: &impl std::fmt::Display) {
        let line = if self.json {
            with_warnings(json!({"url": url.to_string()}), take_warnings()).to_string()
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
            true => render(document).map_err(|error| Kind::Other.because(error))?,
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

fn take_warnings() -> Vec<String> {
    std::mem::take(&mut WARNINGS.lock().unwrap_or_else(PoisonError::into_inner))
}

fn render(document: &impl Serialize) -> serde_json::Result<String> {
    match take_warnings() {
        // As a `Value`, a large document would take several times the memory.
        warnings if warnings.is_empty() => serde_json::to_string_pretty(document),
        warnings => serde_json::to_string_pretty(&with_warnings(serde_json::to_value(document)?, warnings)),
    }
}

/// They come before the warnings that the document has of its own.
fn with_warnings(mut document: Value, warnings: Vec<String>) -> Value {
    if let Some(fields) = document.as_object_mut().filter(|_| !warnings.is_empty()) {
        let own = fields.get("warnings").and_then(Value::as_array).cloned().unwrap_or_default();
        fields.insert("warnings".into(), warnings.into_iter().map(Value::from).chain(own).collect());
    }
    document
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

pub fn failure_json(failure: &Failure) -> Value {
    json!({"kind": failure.kind.name(), "message": failure.message})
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
