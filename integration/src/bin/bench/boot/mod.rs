//! A guest that boots at an empty site, from an export and after a pull.

pub(crate) mod exports;
mod guest;

use std::time::Instant;

use blockferry_integration::{Export, Link, Relay, args, delivered};
use blockferry_model::units::size;
use guest::Guest;

use crate::{
    bench::{Bench, PATIENCE},
    corpus, report,
};

/// Of a pull's bytes, before the prompt.
const MOST_FETCHED: f64 = 0.25;
/// How many times sooner than a pull and a boot, with the image's own order and with the last release's.
const LEAST_GAINS: [f64; 2] = [3.0, 2.5];

pub(crate) fn run(bench: &Bench) {
    let (lab, link) = (bench.lab(), Link::new(10, bench.options.delay));
    let (tracker, guest) = (lab.tracker().start(), Guest::new(&lab));
    let dev = lab.site("dev", &tracker.url());
    for name in ["web-1", "web-1b", "web-2"] {
        dev.agent(args!["push", bench.disk(name)]).patience(PATIENCE).succeeds();
    }
    dev.tracker(["matrix"]).patience(PATIENCE).succeeds();
    let mut sites = 0..;
    let mut far_site = || {
        corpus::settle(&bench.disk("web-1"), tracker.directory());
        let relay = Relay::new(tracker.address(), link);
        (lab.site(&format!("far-{}", sites.next().unwrap_or_default()), &relay.url()), relay, Instant::now())
    };
    let (site, relay, began) = far_site();
    let file =
        delivered(&site.agent(["pull", "web-1"]).patience(PATIENCE).json(), &corpus::name(site.library()));
    let (whole, waited) =
        guest.boot(&file.to_string_lossy(), || (relay.traffic().total(), began.elapsed().as_secs_f64()));

    let mut rows = vec![["web-1", "`agent pull`, then a boot", "-"].map(String::from).to_vec()];
    rows[0].extend([size(whole), report::percent(1.0), report::seconds(waited), report::times(1.0)]);
    let cases = [
        ("web-1", "never", "none", None),
        ("web-1", "now", "its own", Some(LEAST_GAINS[0])),
        ("web-2", "now", "web-1's", Some(LEAST_GAINS[1])),
        ("web-1b", "now", "web-1's", Some(LEAST_GAINS[1])),
    ];
    for (name, fill, order, least_gain) in cases {
        let (site, relay, began) = far_site();
        let mut export = Export::start(&site.agent(["nbd", name, "--socket", "nbd.sock", "--fill", fill]));
        let (bytes, took) =
            guest.boot(&export.url, || (relay.traffic().total(), began.elapsed().as_secs_f64()));
        let log = export.terminate().stderr;
        if bench.options.logs {
            eprintln!("-- agent\n{log}");
        }
        let (share, gain) = (bytes as f64 / whole as f64, waited / took);
        let holds = least_gain.map_or(share <= MOST_FETCHED, |least| gain >= least);
        bench.check(
            holds,
            format!(
                "{name} boots {} sooner, from {} of a pull's bytes",
                report::times(gain),
                report::percent(share)
            ),
        );
        let figures = [size(bytes), report::percent(share), report::seconds(took), report::times(gain)];
        rows.push(
            [name.into(), format!("`agent nbd --fill {fill}`"), order.into()]
                .into_iter()
                .chain(figures)
                .collect(),
        );
    }
    let method = format!(
        "Each site is empty, and {} away. qemu emulates one core, and GRUB reads the kernel from the disk. Bytes and times run from \
         the agent's start to the login prompt.",
        report::link(link)
    );
    report::heading("Booting before it has arrived", &method);
    report::table(&["disk", "by", "boot order", ">>bytes", ">of a pull's", ">>time", ">sooner"], rows);
}
