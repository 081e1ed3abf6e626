//! A roll-out to many real daemons, beside one to a single site.

use blockferry_integration::{Link, MIB, Switchboard, args, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, PATIENCE},
    report,
};

const SITES: u64 = 50;
/// The origin may send so many times the bytes of one transfer, and all may take so many times its time.
const MOST_BYTES: f64 = 3.0;
const MOST_TIME: f64 = 4.0;

pub(crate) fn run(bench: &Bench) {
    let rows = [8 * MIB, MIB / 4].map(|change| measure(bench, Link::new(10, bench.options.delay), change));
    let method = "Each site has one link, which all that it sends shares, and all that it receives. The tracker is close by. \
        The change does not compress. A time is that of `agent rollout` with one wave.";
    report::heading("Roll-outs", method);
    report::table(
        &["link", "change", "sites", ">one site", ">>all", ">ratio", ">the origin sends", ">of one site's"],
        rows,
    );
}

fn measure(bench: &Bench, link: Link, change: usize) -> Vec<String> {
    let (lab, board, sites) = (bench.lab(), Switchboard::start(), bench.options.scaled(SITES));
    let tracker = lab.tracker().args(["--no-site"]).start();
    let serve = |name: &str| board.connect(lab.site(name, &tracker.url()).daemon(), &tracker, link);
    let (sender, _first) = (serve("origin"), serve("first"));
    let _sites = Vec::from_iter((0..sites).map(|number| serve(&format!("edge-{number}"))));
    let (origin, desk) = (lab.site("origin", &tracker.url()), lab.site("desk", &tracker.url()));
    let sent = || sender.link.traffic().down;
    let roll_out = |seed: u64, wave: &str| {
        let file = lab.disk(&format!("release-{seed}"), &disk::noise(seed, change));
        let (image, before) = (origin.add(&file), sent());
        let outcome =
            desk.agent(args!["rollout", "web:stable", image, "--wave", wave]).patience(PATIENCE).succeeds();
        (file, outcome.elapsed.as_secs_f64(), sent() - before)
    };
    let ((_, alone, once), (file, all, bytes)) = (roll_out(1, "first"), roll_out(2, "edge-*"));
    (0..sites)
        .for_each(|number| disk::assert_same(&file, &lab.path(format!("edge-{number}/tags/web:stable"))));
    let times = bytes as f64 / once as f64;
    bench.check(
        times <= MOST_BYTES,
        format!("a roll-out's origin sends {} of one transfer's bytes", report::times(times)),
    );
    bench.check(
        all / alone <= MOST_TIME,
        format!("a roll-out takes {} of one transfer's time", report::times(all / alone)),
    );
    let times_taken = [report::seconds(alone), report::seconds(all), report::times(all / alone)];
    [report::link(link), size(change as u64), sites.to_string()]
        .into_iter()
        .chain(times_taken)
        .chain([size(bytes), report::times(times)])
        .collect()
}
