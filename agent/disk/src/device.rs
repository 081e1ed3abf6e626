//! What the kernel knows of writes to a block device, whose node's times say nothing.

use std::{fs, path::Path};

use rustix::fs::{major, minor};
use serde::Serialize;

/// In `stat`, the sectors written and the sectors discarded.
const CHANGE_COUNTERS: [usize; 2] = [6, 13];

/// Text that differs once this machine has written to the device, resized it or put another in its place.
pub(super) fn history<S: Serialize>(device: u64, stamp: impl FnOnce(&fs::Metadata) -> S) -> String {
    let read = |path: &Path| fs::read_to_string(path).unwrap_or_default();
    let directory = format!("/sys/dev/block/{}:{}", major(device), minor(device));
    let attribute = |name: &str| read(&Path::new(&directory).join(name));
    let statistics = attribute("stat");
    let counters = CHANGE_COUNTERS.map(|index| statistics.split_whitespace().nth(index));
    // A loop device also changes when its file does.
    let file = fs::metadata(attribute("loop/backing_file").trim_end()).ok().filter(fs::Metadata::is_file);
    let file = file.as_ref().map(stamp);
    // The counters start again at each boot, and with each new device.
    let identity = ["size", "start", "diskseq", "../diskseq", "dm/uuid"].map(attribute);
    let boot = read(Path::new("/proc/sys/kernel/random/boot_id"));
    serde_json::json!([device, counters, file, identity, boot]).to_string()
}
