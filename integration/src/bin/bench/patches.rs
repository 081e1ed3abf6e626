//! The greatest effort, beside the tools with which people make a patch by hand.

use crate::{
    bench::Bench,
    comparison::compare,
    peers::Cost,
    releases::{FIRST, FRESH_BUILD, GENERIC_KERNEL, SECURITY_UPDATES, UPDATE},
    report,
    tool::Tool,
};

/// By how many times it must beat each, on an update of the operating system.
const MARGIN: f64 = 1.5;

pub(crate) fn run(bench: &Bench) {
    let cases = bench.cases(&[UPDATE, FRESH_BUILD, SECURITY_UPDATES, GENERIC_KERNEL, FIRST]);
    let method = "The other tools are given both disks with their zero blocks taken out, and pay nothing to put those \
        back. Their bytes are the patch's, and their time is that of making it, once.";
    let tools = [&Tool::SMALLEST[..], &Tool::BY_HAND].concat();
    let rows = compare(bench, "The smallest patches", method, &cases, &tools);
    for row in
        rows.iter().filter(|row| [FRESH_BUILD.disk, SECURITY_UPDATES.disk].contains(&row.disk.as_str()))
    {
        let bytes = |of: Tool| row.best(|tool| tool == of, Cost::bytes);
        for tool in Tool::BY_HAND {
            if let Some(ratio) = bytes(tool).zip(bytes(Tool::Smallest)).map(|(theirs, ours)| theirs / ours) {
                let beaten =
                    format!("{}: {} is beaten by only {}", row.disk, tool.title(), report::times(ratio));
                bench.check(ratio >= MARGIN, beaten);
            }
        }
    }
}
