//! What a push costs where the network costs nothing, beside the least that such work can cost.

use std::{hint::black_box, thread, time::Instant};

use blockferry_host::task::cores;
use blockferry_integration::{BLOCK, Link, Program, args, disk};
use blockferry_model::{block::Fingerprint, units::size};

use crate::{
    bench::{Bench, PATIENCE},
    corpus,
    deployment::Deployment,
    releases::UPDATE,
    report,
    report::median,
};

const RUNS: usize = 3;
/// About a span.
const SEALED_AT_ONCE: usize = 32 * BLOCK;

pub(crate) fn loopback(bench: &Bench) {
    let case = UPDATE.case(bench);
    let copy = median((0..RUNS).map(|_| {
        let lab = bench.lab();
        corpus::settle(&case.disk, &lab.path("."));
        let start = Instant::now();
        corpus::copy(&case.disk, &lab.path("copy"));
        Program::new("sync").args([lab.path("copy")]).patience(PATIENCE).succeeds();
        start.elapsed().as_secs_f64()
    }));
    let push =
        |_| Deployment::prepared(bench, &case).push("dev", &case.disk, None, &[]).elapsed.as_secs_f64();
    let push = median((0..RUNS).map(push));
    report::heading("Loopback", &format!("No relay. Each time is the median of {RUNS} runs."));
    let (name, ratio) = (corpus::name(&case.disk), report::times(push / copy));
    let row = vec![name, case.held_names(), report::seconds(push), report::seconds(copy), ratio];
    report::table(
        &["push", "site holds", ">>Blockferry", ">`cp --sparse=always` and `sync`", ">ratio"],
        [row],
    );
}

pub(crate) fn scan(bench: &Bench) {
    let (file, mut data) = (bench.disk("web-1"), Vec::new());
    disk::each_block(&file, |_, block| data.extend_from_slice(block));
    let hashes = median((0..RUNS).map(|_| hash_on_all_cores(&data)));
    let adds = [(); RUNS].map(|()| {
        let deployment = Deployment::new(bench);
        ["first", "second"].map(|library| {
            let add = deployment.site(library, &deployment.tracker.url()).agent(args!["add", file]);
            corpus::settle(&file, deployment.tracker.directory());
            add.succeeds().elapsed.as_secs_f64()
        })
    });
    let rows = [
        ("SHA-1 and BLAKE3 alone, from memory", hashes),
        ("`agent add`, of an image that the tracker knows", median(adds.map(|[_, known]| known))),
        ("`agent add`, of one that it does not", median(adds.map(|[new, _]| new))),
    ];
    let method = format!(
        "web-1's {} of data, on all cores. Each time is the median of {RUNS} runs.",
        size(data.len() as u64)
    );
    report::heading("Scan", &method);
    let rows = rows.map(|(work, seconds)| {
        let rate = format!("{}/s", size((data.len() as f64 / seconds) as u64));
        vec![work.into(), report::seconds(seconds), rate, report::percent(hashes / seconds)]
    });
    report::table(&["work", ">>time", ">rate", ">of the hashes' rate"], rows);
}

fn hash_on_all_cores(data: &[u8]) -> f64 {
    let start = Instant::now();
    thread::scope(|scope| {
        for share in data.chunks(data.len().div_ceil(cores()).next_multiple_of(SEALED_AT_ONCE)) {
            scope.spawn(|| {
                for span in share.chunks(SEALED_AT_ONCE) {
                    black_box(Fingerprint::of_each(span.chunks(BLOCK)));
                    black_box(blake3::hash(span));
                }
            });
        }
    });
    start.elapsed().as_secs_f64()
}

pub(crate) fn sparse(bench: &Bench) {
    const TEBIBYTE: u64 = 1 << 40;
    const EXTENT: usize = 16 * BLOCK;
    let lab = bench.lab();
    let (hollow, repeated) = (lab.path("three small extents.img"), lab.path("one block, repeated.img"));
    let extents =
        [0, TEBIBYTE / 2, TEBIBYTE - EXTENT as u64].map(|offset| (offset, disk::noise(offset, EXTENT)));
    disk::write_extents(&hollow, TEBIBYTE, extents);
    let (block, length) = (disk::noise(1, BLOCK), bench.options.scaled(1_000_000) * BLOCK as u64);
    disk::write_extents(&repeated, length, (0..length).step_by(BLOCK).map(|offset| (offset, &block)));

    let rows = [hollow, repeated].map(|file| {
        let pushed = Deployment::new(bench).push("dev", &file, Some(Link::default()), &[]);
        let time = report::seconds(pushed.elapsed.as_secs_f64());
        vec![corpus::name(&file), size(corpus::size_of(&file)), size(pushed.wire), time]
    });
    report::heading(
        "Large disks with little in them",
        "Pushed to an empty site, through a relay that only counts.",
    );
    report::table(&["disk", ">size", ">>wire", ">>time"], rows);
}
