//! How time and memory grow with the data.

use blockferry_integration::disk;
use blockferry_model::units::size;

use crate::{
    bench::Bench,
    corpus,
    deployment::{Deployment, Pushed},
    report,
};

const FACTOR: u8 = 10;
const DISKS: [&str; 2] = ["web-1", "web-1b"];

pub(crate) fn run(bench: &Bench) {
    let (once, many) = (push_copies(bench, 1), push_copies(bench, FACTOR));
    let mut rows = Vec::new();
    for ((name, once), many) in DISKS.iter().zip(once).zip(many) {
        let figures = |(data, pushed): &(u64, Pushed)| {
            [
                *data as f64,
                pushed.elapsed.as_secs_f64(),
                pushed.sender_memory as f64,
                pushed.tracker_memory as f64,
            ]
        };
        let (once, many) = (figures(&once), figures(&many));
        for (title, [data, seconds, sender, tracker]) in
            [(name.to_string(), once), (format!("{FACTOR} of {name}"), many)]
        {
            let [data, sender, tracker] = [data, sender, tracker].map(|bytes| size(bytes as u64));
            rows.push(vec![title, data, report::seconds(seconds), sender, tracker]);
        }
        let ratios = many.iter().zip(once).map(|(many, once)| report::times(many / once));
        rows.push(["growth".into()].into_iter().chain(ratios).collect());
    }
    let method = "On loopback: web-1 to an empty site, then web-1b. The large disks are copies end to end, each \
        XORed with another byte so that they share no blocks, and may not fit in the page cache.";
    report::heading("Ten times the data", method);
    report::table(&["push", ">data", ">time", ">>sender's memory", ">>tracker's and site's memory"], rows);
}

/// Pushes each disk in turn, and also says how much data it has.
fn push_copies(bench: &Bench, copies: u8) -> [(u64, Pushed); 2] {
    let (lab, mut deployment) = (bench.lab(), Deployment::new(bench));
    DISKS.map(|name| {
        let (source, file) = (bench.disk(name), lab.path(format!("{copies} of {name}.img")));
        let each = corpus::size_of(&source);
        corpus::derive(
            &source,
            &file,
            each * u64::from(copies),
            (0..copies).map(|copy| (each * u64::from(copy), copy)),
        );
        (disk::data_bytes(&file), deployment.push("dev", &file, None, &[]))
    })
}
