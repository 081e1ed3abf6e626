//! Related disks, pushed to one site at once and in turn.

use std::{path::PathBuf, time::Instant};

use blockferry_integration::{BLOCK, MIB, Relay, args, delivered, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, PATIENCE},
    corpus,
    deployment::Deployment,
    report,
};

const DISKS: usize = 20;

pub(crate) fn run(bench: &Bench) {
    let [base, own] =
        [64, 2].map(|mebibytes| bench.options.scaled((mebibytes * MIB / BLOCK) as u64) as usize * BLOCK);
    let (lab, common) = (bench.lab(), disk::noise(0, base));
    let file = |seed| lab.disk(&format!("{seed}.img"), &[&common[..], &disk::noise(seed, own)].concat());
    let files = Vec::from_iter((1..=DISKS as u64).map(file));
    let [in_turn, at_once] = [1, DISKS].map(|together| push(bench, &files, together));
    let ratio = at_once.0 as f64 / in_turn.0 as f64;
    bench.check(
        ratio <= 1.5,
        format!("related disks cost {} as much at once as in turn", report::times(ratio)),
    );

    let method = format!(
        "{DISKS} disks of noise, each a common base of {} and {} of its own, go to an empty site over one link. Each \
         comes from an empty library. Their distinct blocks are {}.",
        size(base as u64),
        size(own as u64),
        size((base + DISKS * own) as u64),
    );
    report::heading("Related disks at once", &method);
    let row = |title: &str, (wire, seconds)| vec![title.into(), size(wire), report::seconds(seconds)];
    let ratios = vec!["at once / in turn".into(), report::times(ratio), report::times(at_once.1 / in_turn.1)];
    report::table(
        &["pushed", ">>wire", ">>time"],
        [row("in turn", in_turn), row("at once", at_once), ratios],
    );
}

/// The bytes and the seconds that all the files take, with so many running together.
fn push(bench: &Bench, files: &[PathBuf], together: usize) -> (u64, f64) {
    let deployment = Deployment::new(bench);
    let relay = Relay::new(deployment.tracker.address(), bench.options.link());
    files.iter().for_each(|file| corpus::settle(file, deployment.tracker.directory()));
    let begin = |file: &PathBuf| {
        let push = deployment.site(&corpus::name(file), &relay.url()).agent(args!["push", file, "--json"]);
        push.args(&bench.options.push_options).patience(PATIENCE).spawn()
    };
    let (start, mut results) = (Instant::now(), Vec::new());
    for group in files.chunks(together) {
        let mut running = Vec::from_iter(group.iter().map(begin));
        results.extend(running.iter_mut().map(|push| push.wait().succeeded().json()));
    }
    let seconds = start.elapsed().as_secs_f64();
    for (file, result) in files.iter().zip(&results) {
        disk::assert_same(file, &delivered(result, "production"));
    }
    (relay.traffic().total(), seconds)
}
