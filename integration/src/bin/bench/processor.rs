//! The processor time that processes have used, as Linux counts it.

use std::fs;

/// `/proc` counts in hundredths of a second, whatever the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

/// The seconds of a process itself, and of its children that have ended.
fn seconds(process: &str) -> Option<[f64; 2]> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    // The fields from the fourteenth on. The name, which is the second, may have spaces.
    let mut ticks =
        stat.rsplit_once(')')?.1.split_whitespace().skip(11).map(|field| field.parse::<f64>().ok());
    let mut user_and_system = || Some((ticks.next()?? + ticks.next()??) / TICKS_PER_SECOND);
    Some([user_and_system()?, user_and_system()?])
}

/// Of a process and all its children.
pub(crate) fn used_by(process: u32) -> f64 {
    let children = fs::read_to_string(format!("/proc/{process}/task/{process}/children")).unwrap_or_default();
    children.split_whitespace().chain([process.to_string().as_str()]).filter_map(seconds).flatten().sum()
}

/// Of the commands that this process has run to their end.
pub(crate) fn used_by_commands() -> f64 {
    seconds("self").expect("Linux describes this process")[1]
}
