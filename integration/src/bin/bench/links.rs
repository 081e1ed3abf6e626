//! How well a push fills a link, and how well it keeps to a limit. Noise leaves compression out of both.

use std::path::PathBuf;

use blockferry_integration::{Lab, Link, MIB, disk};
use blockferry_model::units::size;

use crate::{bench::Bench, deployment::Deployment, report};

const FAST_LINK_MEGABITS: u64 = 400;
const LIMITS: [(&str, u64); 3] = [("1Mbit", 125_000), ("50Mbit", 6_250_000), ("25MiB/s", 25 << 20)];
const SECONDS_AT_LIMIT: u64 = 20;

pub(crate) fn noise(bench: &Bench) {
    let (lab, bytes) = (bench.lab(), bench.options.scaled(1_000_000_000));
    let link = Link::new(FAST_LINK_MEGABITS, bench.options.delay);
    let pushed = Deployment::new(bench).push("dev", &noisy_disk(&lab, bytes), Some(link), &[]);
    let seconds = pushed.elapsed.as_secs_f64();
    let share = 8.0 * bytes as f64 / seconds / (FAST_LINK_MEGABITS as f64 * 1e6);
    let method =
        format!("At {}. The share counts the disk's bytes over the whole command.", report::link(link));
    report::heading("Noise", &method);
    let row = vec![size(bytes), size(pushed.wire), report::seconds(seconds), report::percent(share)];
    report::table(&[">disk", ">>wire", ">>time", ">share of the link"], [row]);
}

pub(crate) fn limit(bench: &Bench) {
    let rows = LIMITS.map(|(limit, bytes_per_second)| {
        let (lab, mut deployment) = (bench.lab(), Deployment::new(bench));
        let file = noisy_disk(&lab, bench.options.scaled(bytes_per_second * SECONDS_AT_LIMIT));
        deployment.site("dev", &deployment.tracker.url()).add(&file);
        let pushed = deployment.push("dev", &file, Some(Link::default()), &["--limit", limit]);
        let seconds = pushed.elapsed.as_secs_f64();
        let rate = pushed.wire as f64 / seconds;
        let share = report::percent(rate / bytes_per_second as f64);
        vec![
            format!("`{limit}`"),
            size(pushed.wire),
            report::seconds(seconds),
            report::megabits(8.0 * rate),
            share,
        ]
    });
    report::heading("Rate limits", "Noise that has been added, pushed through a relay that only counts.");
    report::table(&["`--limit`", ">wire", ">time", ">rate", ">of the limit"], rows);
}

fn noisy_disk(lab: &Lab, bytes: u64) -> PathBuf {
    let path = lab.path("noise.img");
    let extent = |offset: u64| (offset, disk::noise(offset, MIB.min((bytes - offset) as usize)));
    disk::write_extents(&path, bytes, (0..bytes).step_by(MIB).map(extent));
    path
}
