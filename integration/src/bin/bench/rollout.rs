//! A roll-out to many real daemons, beside one to a single site.

use blockferry_integration::{Link, MIB, Port, Program, Relay, args, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, PATIENCE},
    report,
};

const SITES: u64 = 50;
/// The origin may send so many times the bytes of one transfer, and its calls to the tracker besides.
const MOST_BYTES: f64 = 3.05;

pub(crate) fn run(bench: &Bench) {
    let rows = [(10, 4 * MIB), (10, MIB / 4)]
        .map(|(rate, change)| measure(bench, Link::new(rate, bench.options.delay), change));
    let method = "Each site has a relay of its own, which shapes what it receives. What it sends does not share a link. \
        The change does not compress. \
        A time is that of `agent rollout` with one wave.";
    report::heading("Roll-outs", method);
    report::table(
        &["link", "change", "sites", ">one site", ">>all", ">ratio", ">the origin sends", ">of one site's"],
        rows,
    );
}

fn measure(bench: &Bench, link: Link, change: usize) -> Vec<String> {
    let (lab, metrics, sites) = (bench.lab(), Port::reserve(), bench.options.scaled(SITES));
    let tracker = lab.tracker().args(["--no-site"]).start();
    let serve = |name: &str, options: &[&str]| {
        let daemon = lab.site(name, &tracker.url()).daemon().args(options);
        let relay = Relay::new(daemon.address(), link);
        (daemon.args(["--advertise", &relay.url()]).start(), relay)
    };
    let _origin = serve("origin", &["--http", &metrics.address().to_string()]);
    let _sites = Vec::from_iter((0..sites).map(|number| serve(&format!("edge-{number}"), &[])));
    let (origin, desk) = (lab.site("origin", &tracker.url()), lab.site("desk", &tracker.url()));
    let sent = || {
        let page =
            Program::new("curl").args(["-fsS", &format!("{}/metrics", metrics.url())]).succeeds().text();
        let count =
            page.lines().find_map(|line| line.strip_prefix("blockferry_agent_network_transmit_bytes_total "));
        count.and_then(|count| count.parse::<u64>().ok()).expect("a daemon counts what it sends")
    };
    let roll_out = |seed: u64, wave: &str| {
        let file = lab.disk(&format!("release-{seed}"), &disk::noise(seed, change));
        let (image, before) = (origin.add(&file), sent());
        let outcome =
            desk.agent(args!["rollout", "web:stable", image, "--wave", wave]).patience(PATIENCE).succeeds();
        (file, outcome.elapsed.as_secs_f64(), sent() - before)
    };
    let ((_, alone, once), (file, all, bytes)) = (roll_out(1, "edge-0"), roll_out(2, "edge-*"));
    (0..sites)
        .for_each(|number| disk::assert_same(&file, &lab.path(format!("edge-{number}/tags/web:stable"))));
    let times = bytes as f64 / once as f64;
    bench.check(
        times <= MOST_BYTES,
        format!("a roll-out's origin sends {} of one transfer's bytes", report::times(times)),
    );
    let times_taken = [report::seconds(alone), report::seconds(all), report::times(all / alone)];
    [report::link(link), size(change as u64), sites.to_string()]
        .into_iter()
        .chain(times_taken)
        .chain([size(bytes), report::times(times)])
        .collect()
}
