//! Prints results as Markdown.

use std::fs;

use blockferry_host::task::cores;
use blockferry_integration::{Link, Program, args};
use blockferry_model::units::size;

use crate::{bench::Bench, docs, peers};

/// Stands for a figure that was not measured.
pub(crate) const NONE: &str = "-";

/// Says what the figures were measured on.
pub(crate) fn conditions(bench: &Bench) {
    let fact = |file: &str, name: &str| {
        let text = fs::read_to_string(file).ok()?;
        Some(text.lines().find(|line| line.starts_with(name))?.split_once(':')?.1.trim().to_owned())
    };
    let options = &bench.options;
    let processor = fact("/proc/cpuinfo", "model name").unwrap_or(std::env::consts::ARCH.into());
    let memory = fact("/proc/meminfo", "MemTotal").and_then(|text| text.strip_suffix(" kB")?.parse().ok());
    let memory = memory.map_or(NONE.into(), |kibibytes: u64| size(kibibytes * 1024));
    let mount = Program::new("df").args(args!["--output=fstype", options.scratch]).succeeds().text();
    let peers: Vec<_> = ["rsync", "casync", "bita", "xdelta3", "zstd", "hdiffpatch"]
        .map(|peer| peers::version(peer).unwrap_or(format!("no {peer}")))
        .into();

    println!("# Benchmark\n");
    println!("- Both ends and the relay share {} cores ({processor}) and {memory} of memory.", cores());
    println!(
        "- Disks are delivered to {}. Sources are in the page cache.",
        mount.lines().last().unwrap_or(NONE)
    );
    println!("- The link: {}, {} TLS.", link(options.link()), if options.tls { "with" } else { "without" });
    println!("- Peers: {}.", peers.join(", "));
    println!("- The catalog is in {}, except where stores are compared.", options.store.title());
    println!("- A push is made {} times, and its figures are the medians.", options.repeats);
    if options.scale < 1.0 {
        println!("- Made-up workloads are scaled by {}.", options.scale);
    }
    if !options.push_options.is_empty() {
        println!("- Pushes run with `{}`.", options.push_options.join(" "));
    }
}

pub(crate) fn heading(title: &str, method: &str) {
    docs::begin_section(title);
    println!("\n## {title}\n\n{method}");
}

/// A heading that begins with `>` has its column set to the right. With `>>`, its figures are also held against the docs.
pub(crate) fn table(headings: &[impl AsRef<str>], rows: impl IntoIterator<Item = Vec<String>>) {
    let titles = headings.iter().map(|heading| heading.as_ref().trim_start_matches('>').to_owned()).collect();
    let rules = headings.iter().map(|heading| if heading.as_ref().starts_with('>') { "---:" } else { "---" });
    let rows = Vec::from_iter(rows);
    docs::note_table(&Vec::from_iter(headings.iter().map(AsRef::as_ref)), &rows);
    println!();
    for cells in [titles, rules.map(Into::into).collect()].into_iter().chain(rows) {
        println!("| {} |", cells.join(" | "));
    }
}

/// Prints nothing if there are no rows.
pub(crate) fn captioned_table(
    caption: &str,
    headings: &[impl AsRef<str>],
    rows: impl Iterator<Item = Vec<String>>,
) {
    let mut rows = rows.peekable();
    if rows.peek().is_some() {
        println!("\n{caption}");
        table(headings, rows);
    }
}

pub(crate) fn link(link: Link) -> String {
    let rate = link.bits_per_second.map_or("no limit".into(), |rate| megabits(rate as f64));
    format!("{rate}, {} ms round trip", link.round_trip.as_millis())
}

pub(crate) fn megabits(bits_per_second: f64) -> String {
    format!("{} Mbit/s", (bits_per_second / 1e5).round() / 10.0)
}

pub(crate) fn seconds(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        _ => format!("{seconds:.1} s"),
    }
}

pub(crate) fn times(ratio: f64) -> String {
    format!("{ratio:.2}x")
}

pub(crate) fn percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub(crate) fn median(figures: impl IntoIterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}
