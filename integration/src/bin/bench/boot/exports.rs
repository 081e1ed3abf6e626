//! How soon an export can be read, and how fast.

use std::{path::Path, time::Instant};

use blockferry_integration::{BLOCK, Export, MIB, Port, Program, Relay, args, disk};

use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
    peers::Peers,
    report::{self, median},
    tool::Tool,
};

const FIRST_BYTE_WITHIN: f64 = 1.5;
const LEAST_GAIN_ON_RSYNC: f64 = 10.0;
const LEAST_SHARE_OF_QEMU: f64 = 0.7;
const RANDOM_READS: usize = 30_000;

pub(crate) fn run(bench: &Bench) {
    report::heading(
        "Exports",
        "A time runs until qemu has read the disk's first block. Each figure is a median.",
    );
    let (cold, fresh) =
        (median(bench.repeated(|| at_an_empty_site(bench))), median(bench.repeated(|| of_a_new_file(bench))));
    let case = Case { disk: bench.disk("web-1b"), held: vec![bench.disk("web-1")] };
    let rsync = Peers::open(bench).cost(Tool::Rsync, &case).and_then(|cost| cost.seconds());
    bench.check(cold <= FIRST_BYTE_WITHIN, format!("the first byte takes {}", report::seconds(cold)));
    let gain = rsync.map(|rsync| rsync / fresh);
    let [rsync, times] =
        [rsync.map(report::seconds), gain.map(report::times)].map(|text| text.unwrap_or(report::NONE.into()));
    bench.check(
        gain.is_none_or(|gain| gain >= LEAST_GAIN_ON_RSYNC),
        format!("a new file is exported only {times} sooner than rsync delivers it"),
    );
    let none = || report::NONE.to_owned();
    report::table(
        &["case", ">>time", ">rsync", ">sooner"],
        [
            vec!["web-1 at an empty site".into(), report::seconds(cold), none(), none()],
            vec![
                "web-1b, from before `agent add`, at a site that holds web-1".into(),
                report::seconds(fresh),
                rsync,
                times,
            ],
        ],
    );
    rates(bench);
}

fn at_an_empty_site(bench: &Bench) -> f64 {
    let lab = bench.lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    dev.agent(args!["push", bench.disk("web-1")]).patience(PATIENCE).succeeds();
    dev.tracker(["matrix"]).patience(PATIENCE).succeeds();
    corpus::settle(&bench.disk("web-1"), tracker.directory());
    let (relay, began) = (Relay::new(tracker.address(), bench.options.link()), Instant::now());
    let export =
        Export::start(&lab.site("far", &relay.url()).agent(["nbd", "web-1", "--socket", "nbd.sock"]));
    export.reading([first_block()]).succeeds();
    began.elapsed().as_secs_f64()
}

/// The builder runs a daemon, far from the tracker and its site.
fn of_a_new_file(bench: &Bench) -> f64 {
    let (lab, file) = (bench.lab(), bench.disk("web-1b"));
    let tracker = lab.tracker().start();
    lab.site("dev", &tracker.url()).agent(args!["push", bench.disk("web-1")]).patience(PATIENCE).succeeds();
    lab.site("dev", &tracker.url()).tracker(["matrix"]).patience(PATIENCE).succeeds();
    let relay = Relay::new(tracker.address(), bench.options.link());
    let (dev, production) = (
        lab.site("dev", &relay.url()),
        lab.site_in(tracker.directory().join("library"), "production", &tracker.url()),
    );
    let daemon = dev.daemon();
    let back = Relay::new(daemon.address(), bench.options.link());
    let _daemon = daemon.args(["--advertise", &back.url()]).start();
    corpus::settle(&file, tracker.directory());
    let (began, image) = (Instant::now(), dev.add(&file));
    let added = began.elapsed();
    let export = Export::start(&production.agent(["nbd", &image, "--socket", "nbd.sock"]));
    export.reading([first_block()]).succeeds();
    let took = began.elapsed();
    if bench.options.logs {
        eprintln!("-- added in {added:?}, read after {took:?}\n{}", export.log());
    }
    Export::comparing(&export.url, &file).patience(PATIENCE).succeeds();
    took.as_secs_f64()
}

fn first_block() -> std::ops::Range<u64> {
    0..BLOCK as u64
}

/// The client for a URL.
type Load<'a> = &'a dyn Fn(&str) -> Program;

fn rates(bench: &Bench) {
    let (lab, file, port) = (bench.lab(), bench.disk("web-1b"), Port::reserve());
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    dev.agent(args!["push", bench.disk("web-1")]).patience(PATIENCE).succeeds();
    dev.agent(args!["push", file, "--stage"]).patience(PATIENCE).succeeds();
    let production = lab.site_in(tracker.directory().join("library"), "production", &tracker.url());
    let ours =
        Export::start(&production.agent(["nbd", "web-1b", "--listen", "127.0.0.1:0", "--fill", "never"]));
    Export::comparing(&ours.url, &file).patience(PATIENCE).succeeds();
    let options = args![
        "-r",
        "-t",
        "-e",
        "0",
        "-f",
        "raw",
        "-b",
        "127.0.0.1",
        "-p",
        port.address().port().to_string(),
        file
    ];
    let (_qemu, theirs) =
        (Program::new("qemu-nbd").args(options).listening(&port), format!("nbd://{}/", port.address()));
    corpus::settle(&file, tracker.directory());

    let (start, length) = fullest_stretch(&file);
    let in_order = |url: &str| Program::new("nbdcopy").args([url, "null:"]);
    let at_random = |depth: usize| {
        move |url: &str| {
            let (address, name) = url.trim_start_matches("nbd://").split_once('/').unwrap_or_default();
            let server = address.replace(':', ",file.port=");
            let window = format!(
                "driver=raw,offset={start},size={length},file.driver=nbd,file.host={server},file.export={name}"
            );
            // A step of a prime number of blocks visits them all, and never two neighbours in a row.
            let sizes = [("-c", RANDOM_READS), ("-d", depth), ("-s", BLOCK), ("-S", 7919 * BLOCK)];
            Program::new("qemu-img")
                .args(["bench", "--image-opts", &window])
                .args(sizes.into_iter().flat_map(|(option, number)| [option.into(), number.to_string()]))
        }
    };
    let loads: [(_, Load); 3] = [
        ("all its data in order, by `nbdcopy`", &in_order),
        ("30,000 scattered blocks, one at a time", &at_random(1)),
        ("the same, 16 at a time", &at_random(16)),
    ];
    let rows = loads.map(|(name, load)| {
        let time = |url| load(url).patience(PATIENCE).succeeds().elapsed.as_secs_f64();
        let (ours, theirs): (Vec<_>, Vec<_>) =
            bench.repeated(|| (time(&ours.url), time(&theirs))).into_iter().unzip();
        let (ours, theirs) = (median(ours), median(theirs));
        bench.check(
            theirs / ours >= LEAST_SHARE_OF_QEMU,
            format!("{name}: {} of qemu-nbd's rate", report::percent(theirs / ours)),
        );
        vec![name.into(), report::seconds(ours), report::seconds(theirs), report::percent(theirs / ours)]
    });
    let caption = "web-1b is staged on web-1, and has been read once. qemu-nbd serves its raw file. Both are read over TCP on loopback.";
    report::captioned_table(caption, &["reading", ">>staged", ">qemu-nbd", ">of its rate"], rows.into_iter());
}

/// The offset and the length of the 256 MiB that have the most data, since a hole costs neither server a read.
fn fullest_stretch(file: &Path) -> (u64, u64) {
    let (length, mut blocks) = (256 * MIB as u64, std::collections::BTreeMap::<u64, u64>::new());
    disk::each_block(file, |offset, _| *blocks.entry(offset / length).or_default() += 1);
    (blocks.into_iter().max_by_key(|&(_, count)| count).map_or(0, |(stretch, _)| stretch * length), length)
}
