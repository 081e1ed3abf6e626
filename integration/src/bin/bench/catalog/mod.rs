//! The tracker alone, fed through its real service with manifests of disks that do not exist.

pub(crate) mod analyses;
mod client;
mod lineage;
mod manifest;

use std::time::Instant;

use blockferry_integration::{BLOCK, disk};
use blockferry_model::{block::bytes_in, units::size};

use self::{client::Client, lineage::Lineage, manifest::Manifest};
use crate::{
    bench::Bench,
    report::{self, median},
};

/// The timings that stand for one point in the line of releases.
const NEIGHBOURS: usize = 9;

pub(crate) fn large(bench: &Bench) {
    const IMAGES: usize = 100;
    const DISTINCT_SHARE: f64 = 0.13;
    let blocks = bench.options.scaled(1_750_000_000_000 / (IMAGES * BLOCK) as u64);
    let replaced = (DISTINCT_SHARE * IMAGES as f64 - 1.0) / (IMAGES - 1) as f64;
    let lab = bench.lab();
    let (tracker, database) = bench.keeping_in(bench.options.store, lab.tracker());
    let mut tracker = tracker.start();
    let client = Client::connect(&tracker.url());
    let (library, mut lineage, mut seconds) = (client::library("dev"), Lineage::new(blocks), 0.0);
    for image in 0..IMAGES {
        if image > 0 {
            lineage.derive_from_any(replaced);
        }
        let manifest = Manifest::of(lineage.content(image));
        let start = Instant::now();
        client.announce(&library, &manifest);
        seconds += start.elapsed().as_secs_f64();
        if (image + 1) % 10 == 0 {
            eprintln!("catalog: {} images in {}", image + 1, report::seconds(seconds));
        }
    }
    let (clusters, distinct) = client.matrix_size();
    let made = lineage.distinct_blocks();
    bench.check(distinct == made, format!("the matrix has {distinct} blocks, but should have {made}"));
    let memory = tracker.peak_memory().expect("the tracker still runs");
    drop(client);
    tracker.terminate().succeeded();
    let stored = match database {
        Some(database) => {
            database.sql("SELECT pg_database_size(current_database())").parse().expect("a size is a number")
        }
        None => disk::files_under(tracker.directory()).iter().map(|file| disk::allocated(file)).sum(),
    };

    let fits = stored <= 3_200_000_000 && memory <= 1_000_000_000;
    bench.check(fits, "the large catalog takes more than 3.2 GB, or 1 GB of memory".to_owned());

    let method = "Each made-up image is a random earlier one with runs of about 1 MB replaced. The catalog is \
        measured as the tracker leaves it, with no compaction asked for.";
    report::heading("A large catalog", method);
    let all = blocks * IMAGES as u64;
    let row = vec![
        IMAGES.to_string(),
        size(bytes_in(all)),
        report::percent(distinct as f64 / all as f64),
        clusters.to_string(),
        size(stored),
        size(memory),
        report::seconds(seconds),
    ];
    report::table(
        &[">images", ">data", ">distinct", ">clusters", ">catalog", ">peak memory", ">announcing"],
        [row],
    );
}

/// Each caller announces small images that share most of their blocks, and has each planned.
pub(crate) fn announce_at_once(url: &str, callers: usize, rounds: usize) {
    let (client, site) = (&Client::connect(url), &client::library("edge"));
    client.attend(site);
    std::thread::scope(|threads| {
        for caller in 0..callers {
            threads.spawn(move || {
                let (client, library) = (Client::connect(url), client::library(&format!("ci-{caller}")));
                for own in (0..rounds).map(|round| 1000 + 16 * (caller * rounds + round) as u64) {
                    let manifest = Manifest::of((0..240).chain(own..own + 16).collect());
                    client.announce(&library, &manifest);
                    client.plan(&library, site, &manifest);
                }
            });
        }
    });
}

pub(crate) fn long_line(bench: &Bench) {
    const REPLACED: f64 = 0.04;
    // Both shrink by the root, so that the work shrinks by the scale.
    let shrunk = |full: f64| (full * bench.options.scale.sqrt()) as usize;
    let (releases, blocks) = (shrunk(1000.0).max(20), shrunk(1e9).div_ceil(BLOCK) as u64);
    let lab = bench.lab();
    let (tracker, _database) = bench.keeping_in(bench.options.store, lab.tracker());
    let tracker = tracker.start();
    let client = Client::connect(&tracker.url());
    let (source, site) = (client::library("dev"), client::library("edge"));
    client.attend(&site);
    let (mut lineage, mut timings) = (Lineage::new(blocks), Vec::new());
    for release in 0..releases {
        let new_blocks = if release == 0 { blocks } else { lineage.derive(release - 1, REPLACED) };
        let manifest = Manifest::of(lineage.content(release));
        let start = Instant::now();
        client.announce(&source, &manifest);
        let announced = Instant::now();
        let missing = client.plan(&source, &site, &manifest).missing_bytes();
        timings
            .push([announced - start, announced.elapsed(), start.elapsed()].map(|time| time.as_secs_f64()));
        let made = bytes_in(new_blocks);
        bench.check(
            missing == made,
            format!("release {release} misses {missing} bytes, but should miss {made}"),
        );
        client.announce(&site, &manifest);
        if (release + 1) % 100 == 0 {
            eprintln!("releases: number {} took {}", release + 1, report::seconds(timings[release][2]));
        }
    }

    let around = |release: usize| {
        let first = (release - 1 - NEIGHBOURS / 2).min(releases - NEIGHBOURS);
        [0, 1, 2].map(|step| median(timings[first..][..NEIGHBOURS].iter().map(|timing| timing[step])))
    };
    let points = [10, releases / 10, releases / 2, releases].into_iter().filter(|&release| release >= 10);
    let rows = std::collections::BTreeSet::from_iter(points).into_iter().map(|release| {
        let [announce, plan, both] = around(release).map(report::seconds);
        vec![release.to_string(), announce, plan, both, report::times(around(release)[2] / around(10)[2])]
    });
    let method = format!(
        "Each release of a made-up {} image replaces 4% of the one before, in runs of about 1 MB. It is planned \
         for a site that holds all the earlier ones. A time is the median of the nearest {NEIGHBOURS} releases. \
         The tracker's peak memory was {}.",
        size(bytes_in(blocks)),
        size(tracker.peak_memory().expect("the tracker still runs")),
    );
    report::heading("A long line of releases", &method);
    report::table(&[">release", ">announcing", ">planning", ">both", ">over the tenth"], rows);
}
