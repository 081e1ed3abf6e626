//! Holds the figures of a run against those of the docs, whose tables are the benchmark's own.

use std::{collections::BTreeMap, fs};

use parking_lot::Mutex;

use crate::bench::{Bench, refuse};

/// What has been printed: the current section's title, and each figure that the docs are to have.
static PRINTED: Mutex<(String, Vec<(Cell, Figure)>)> = Mutex::new((String::new(), Vec::new()));

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Cell {
    section: String,
    /// The row's cells that are set to the left.
    row: String,
    column: String,
    is_time: bool,
}

#[derive(Clone)]
struct Figure {
    text: String,
    /// In bytes or in seconds.
    value: f64,
}

impl Cell {
    /// The most that counts as no worse than a documented `value`. The corpus follows Debian's updates, and a time or a
    /// peak of memory depends on what else the machine does.
    fn allowance(&self, value: f64) -> f64 {
        match (self.is_time, self.column.ends_with("memory")) {
            (true, _) => 1.5 * value + 0.1,
            (false, true) => 1.3 * value,
            (false, false) => 1.1 * value,
        }
    }
}

pub(crate) fn begin_section(title: &str) {
    PRINTED.lock().0 = title.into();
}

/// Takes the headings as [`crate::report::table`] does.
pub(crate) fn note_table(headings: &[&str], rows: &[Vec<String>]) {
    let (section, noted) = &mut *PRINTED.lock();
    noted.extend(rows.iter().flat_map(|row| figures(section, headings, row)));
}

pub(crate) fn hold_figures_against(bench: &Bench) {
    let Some(path) = &bench.options.docs else { return };
    let page = path.display();
    if !bench.options.are_as_documented() {
        return eprintln!("these options are not those of {page}, so no figure is held against it");
    }
    let text =
        fs::read_to_string(path).unwrap_or_else(|error| refuse(format!("cannot read {page}: {error}")));
    let documented = parse(&text);
    for (cell, figure) in &PRINTED.lock().1 {
        let found = format!("{}; {}; {}: {}", cell.section, cell.row, cell.column, figure.text);
        let (holds, says) = match documented.get(cell) {
            Some(said) => (figure.value <= cell.allowance(said.value), said.text.as_str()),
            None => (false, "nothing"),
        };
        bench.check(holds, format!("{found}, but {page} says {says}"));
    }
}

fn parse(page: &str) -> BTreeMap<Cell, Figure> {
    let cells = |line: &str| {
        Vec::from_iter(line.trim_matches('|').split('|').map(|cell| cell.trim().replace("**", "")))
    };
    let (mut section, mut found) = ("", BTreeMap::new());
    for block in
        Vec::from_iter(page.lines()).chunk_by(|one, next| one.starts_with('|') && next.starts_with('|'))
    {
        match block {
            [line] if line.starts_with('#') => section = line.trim_start_matches('#').trim(),
            [titles, rules, rows @ ..] => {
                let heading = |(title, rule): (String, String)| {
                    if rule.ends_with(':') { format!(">>{title}") } else { title }
                };
                let headings = Vec::from_iter(cells(titles).into_iter().zip(cells(rules)).map(heading));
                let headings = Vec::from_iter(headings.iter().map(String::as_str));
                found.extend(rows.iter().flat_map(|row| figures(section, &headings, &cells(row))));
            }
            _ => {}
        }
    }
    found
}

/// A row's sizes and times, in the columns whose headings begin with `>>`.
fn figures(section: &str, headings: &[&str], row: &[String]) -> Vec<(Cell, Figure)> {
    let labels = headings.iter().zip(row).filter(|(heading, _)| !heading.starts_with('>'));
    let labels = Vec::from_iter(labels.map(|(_, label)| label.as_str())).join(", ");
    let figure = |(heading, text): (&&str, &String)| {
        let (column, (number, unit)) = (heading.strip_prefix(">>")?, text.split_once(' ')?);
        let units =
            [("B", 1.0), ("kB", 1e3), ("MB", 1e6), ("GB", 1e9), ("TB", 1e12), ("ms", 1e-3), ("s", 1.0)];
        let value = number.parse::<f64>().ok()? * units.iter().find(|known| known.0 == unit)?.1;
        let cell = Cell {
            section: section.into(),
            row: labels.clone(),
            column: column.into(),
            is_time: unit.ends_with('s'),
        };
        Some((cell, Figure { text: text.clone(), value }))
    };
    headings.iter().zip(row).filter_map(figure).collect()
}
