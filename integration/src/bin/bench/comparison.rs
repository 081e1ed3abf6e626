//! Delivers the same disks with every tool, over the same link.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use blockferry_integration::{BLOCK, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, refuse},
    chart, corpus,
    corpus::Case,
    deployment::Deployment,
    peers::{Cost, Peers},
    releases::RELEASES,
    report,
    report::{NONE, median},
    tool::Tool,
};

/// Where DOS tools start the first partition: sector 63.
const OLD_PARTITION_START: u64 = 63 * 512;

pub(crate) struct Row {
    pub(crate) disk: String,
    pub(crate) held: String,
    missing: Option<u64>,
    costs: BTreeMap<Tool, Cost>,
    /// The most that Blockferry's sender and tracker had resident.
    memory: Option<(u64, u64)>,
}

impl Row {
    /// The least that any of some tools needed.
    pub(crate) fn best(&self, of: impl Fn(Tool) -> bool, figure: fn(&Cost) -> Option<f64>) -> Option<f64> {
        self.costs.iter().filter(|(tool, _)| of(**tool)).filter_map(|(_, cost)| figure(cost)).reduce(f64::min)
    }
}

pub(crate) fn releases(bench: &Bench) {
    let cases = bench.cases(&RELEASES);
    let method = "Each time runs from a file that the sender has never seen to a synced disk. With no history, \
        the sender's library is empty. rsync runs with `-z --zc=zstd --sparse --fsync` against its daemon, and \
        gets the best of the held disks as its basis. casync's bytes are its new chunks and its index.";
    let rows =
        compare(bench, "Releases", method, &cases, &[Tool::BY_DEFAULT, Tool::RSYNC, Tool::CASYNC].concat());
    if let Some(path) = &bench.options.chart {
        fs::write(path, chart::draw(&rows, &report::link(bench.options.link())))
            .unwrap_or_else(|error| refuse(format!("cannot write {}: {error}", path.display())));
    }
}

pub(crate) fn one_block(bench: &Bench) {
    let (original, lab) = (bench.disk("web-1"), bench.lab());
    let changed = lab.path("web-1, one block changed.img");
    let mut offsets = Vec::new();
    disk::each_block(&original, |offset, _| offsets.push(offset));
    corpus::copy(&original, &changed);
    disk::patch(&changed, offsets[offsets.len() / 2], &disk::noise(1, BLOCK));
    let method = "The middle one of the disk's non-zero blocks is replaced with noise.";
    let case = Case { disk: changed, held: vec![original] };
    compare(bench, "One changed block", method, &[case], &[Tool::BY_DEFAULT, Tool::RSYNC].concat());
}

pub(crate) fn unaligned(bench: &Bench) {
    let lab = bench.lab();
    let cases = ["web-1", "web-1b"].into_iter().filter(|name| bench.options.runs_row(name)).map(|name| {
        let (original, moved) = (bench.disk(name), lab.path(format!("{name}, moved.img")));
        let size = corpus::size_of(&original) + OLD_PARTITION_START;
        corpus::derive(&original, &moved, size, [(OLD_PARTITION_START, 0)]);
        Case { disk: moved, held: vec![bench.disk("web-1")] }
    });
    compare(
        bench,
        "Off alignment",
        "The file system has moved by 63 sectors, so its blocks are all new.",
        &Vec::from_iter(cases),
        &[Tool::BY_DEFAULT, Tool::SMALLEST, Tool::RSYNC].concat(),
    );
}

pub(crate) fn compare(bench: &Bench, title: &str, method: &str, cases: &[Case], tools: &[Tool]) -> Vec<Row> {
    let mut peers = Peers::open(bench);
    let rows: Vec<_> = cases.iter().map(|case| measure(bench, &mut peers, case, tools)).collect();
    report::heading(title, method);
    print_figure(&rows, "Bytes on the wire, both ways:", Cost::bytes, |bytes| size(bytes as u64));
    print_figure(&rows, "Time:", Cost::seconds, report::seconds);
    let ours = rows.iter().filter_map(|row| {
        let (missing, (sender, tracker)) = (row.missing?, row.memory?);
        Some(vec![row.disk.clone(), row.held.clone(), size(missing), size(sender), size(tracker)])
    });
    let headings = ["push", "site holds", ">missing", ">>sender's memory", ">>tracker's and site's memory"];
    report::captioned_table(
        "The blocks that the site lacked, and Blockferry's peak memory:",
        &headings,
        ours,
    );
    rows
}

fn measure(bench: &Bench, peers: &mut Peers, case: &Case, tools: &[Tool]) -> Row {
    let (disk, held) = (corpus::name(&case.disk), case.held_names());
    let mut row = Row { disk, held, missing: None, costs: BTreeMap::new(), memory: None };
    for &tool in tools {
        let cost = if tool.is_peer() {
            peers.cost(tool, case)
        } else {
            // With nothing held, no sender has a history.
            let is_repeat = case.held.is_empty() && tool.library() != Tool::Blockferry.library();
            (bench.options.runs_tool(tool) && !is_repeat).then(|| {
                let link = Some(bench.options.link());
                let runs = bench.repeated(|| {
                    Deployment::prepared(bench, case).push(
                        tool.library(),
                        &case.disk,
                        link,
                        tool.push_options(),
                    )
                });
                for pushed in &runs {
                    let (sender, tracker) = row.memory.unwrap_or_default();
                    row.memory = Some((sender.max(pushed.sender_memory), tracker.max(pushed.tracker_memory)));
                    row.missing = Some(pushed.missing);
                }
                let seconds = median(runs.iter().map(|pushed| pushed.elapsed.as_secs_f64()));
                Cost {
                    requests: None,
                    bytes: median(runs.iter().map(|pushed| pushed.wire as f64)) as u64,
                    seconds: Some(seconds),
                }
            })
        };
        if let Some(cost) = cost {
            let time = cost.seconds.map_or(NONE.into(), report::seconds);
            eprintln!("{} onto {}: {}: {}, {time}", row.disk, row.held, tool.title(), size(cost.bytes));
            row.costs.insert(tool, cost);
        }
    }
    row
}

/// A column for each tool that has this figure.
fn print_figure(rows: &[Row], caption: &str, figure: fn(&Cost) -> Option<f64>, show: fn(f64) -> String) {
    let of = |row: &Row, tool: Tool| row.costs.get(&tool).and_then(figure);
    let tools = rows.iter().flat_map(|row| row.costs.keys().copied().filter(|&tool| of(row, tool).is_some()));
    let tools = BTreeSet::from_iter(tools);
    let mut headings = vec!["push".to_owned(), "site holds".to_owned()];
    headings.extend(
        tools.iter().map(|tool| format!("{}{}", if tool.is_peer() { ">" } else { ">>" }, tool.title())),
    );
    let lines = rows.iter().filter(|_| !tools.is_empty()).map(|row| {
        let cells = tools.iter().map(|&tool| of(row, tool).map_or(NONE.into(), show));
        [row.disk.clone(), row.held.clone()].into_iter().chain(cells).collect()
    });
    report::captioned_table(caption, &headings, lines);
}
