//! Libraries of very many images: what a daemon costs while it only holds them, and how long they take to list.

use std::{
    fs,
    ops::Range,
    thread,
    time::{Duration, Instant},
};

use blockferry_integration::{Daemon, Lab, Site, disk, wait_until};

use crate::{
    bench::{Bench, PATIENCE},
    processor,
    report::{self, NONE, median},
};

/// The images that one helping library adds.
const BATCH: usize = 50;
/// An add mostly waits for the disk, so more run at once than there are cores.
const ADDING_AT_ONCE: usize = 8;
const RUNS: usize = 5;

pub(crate) fn idle(bench: &Bench) {
    let (images, watch) =
        (bench.options.scaled(1000) as usize, Duration::from_secs(bench.options.scaled(30)));
    let own_site = {
        let lab = bench.lab();
        let (tracker, _database) = bench.keeping_in(bench.options.store, lab.tracker());
        let mut tracker = tracker.start();
        let site = lab.site_in(tracker.directory().join("library"), "production", &tracker.url());
        fill(&lab, &tracker, &site, images);
        tracker.restart();
        let [share] = shares([&tracker], watch);
        bench.check(held(&site, "production") == images, "the idle tracker's site lost images".into());
        vec!["`tracker serve`".into(), share, NONE.into()]
    };
    let other_site = {
        let lab = bench.lab();
        let (tracker, _database) = bench.keeping_in(bench.options.store, lab.tracker().args(["--no-site"]));
        let tracker = tracker.start();
        let site = lab.site("paris", &tracker.url());
        fill(&lab, &tracker, &site, images);
        let daemon = site.daemon().start();
        let [share, of_tracker] = shares([&daemon, &tracker], watch);
        bench.check(held(&site, "paris") == images, "the idle daemon's site lost images".into());
        vec!["`agent serve`".into(), share, of_tracker]
    };
    let method = format!(
        "The share of one core, over {} s, of a daemon that holds {images} images of one block and is asked nothing.",
        watch.as_secs()
    );
    report::heading("An idle daemon", &method);
    report::table(&["daemon", ">its share", ">its tracker's"], [own_site, other_site]);
}

/// What a daemon does as it starts is left out.
fn shares<const N: usize>(daemons: [&Daemon; N], watch: Duration) -> [String; N] {
    thread::sleep(watch / 5);
    let (start, before) = (Instant::now(), daemons.map(|daemon| processor::used_by(daemon.id())));
    thread::sleep(watch);
    std::array::from_fn(|index| {
        let used = processor::used_by(daemons[index].id()) - before[index];
        format!("{:.2}%", 100.0 * used / start.elapsed().as_secs_f64())
    })
}

pub(crate) fn list(bench: &Bench) {
    let (images, lab) = (bench.options.scaled(10_000) as usize, bench.lab());
    let (tracker, _database) = bench.keeping_in(bench.options.store, lab.tracker().args(["--no-site"]));
    let tracker = tracker.start();
    let site = lab.site("dev", &tracker.url());
    fill(&lab, &tracker, &site, images);
    let rows = ["list", "list --json"].map(|command| {
        let times = [(); RUNS].map(|()| {
            let listed = site.agent(command.split(' ')).succeeds();
            let shown = listed.text().matches("available").count();
            bench.check(shown == images, format!("`agent {command}` shows {shown} of {images} images"));
            listed.elapsed.as_secs_f64()
        });
        vec![format!("`agent {command}`"), report::seconds(median(times))]
    });
    let method = format!(
        "The library and the catalog have {images} images of one block. Each time is the median of {RUNS} runs."
    );
    report::heading("A long list", &method);
    report::table(&["command", ">>time"], rows);
}

/// Makes `site` the only holder of so many images. Adds to one library wait for each other, so small libraries add the
/// files side by side, and their records and manifests are then moved over.
fn fill(lab: &Lab, tracker: &Daemon, site: &Site, images: usize) {
    let start = Instant::now();
    let batches = Vec::from_iter((0..images).step_by(BATCH).map(|first| first..images.min(first + BATCH)));
    let helper = |batch: &Range<usize>| lab.site(&format!("helper-{}", batch.start), &tracker.url());
    side_by_side(&batches, |batch| {
        let files = batch
            .clone()
            .map(|number| lab.disk(&format!("{number}.img"), &disk::blocks([1 + number as u64])));
        helper(batch).agent(["add"]).args(files).patience(PATIENCE).succeeds();
    });
    site.agent(["verify"]).succeeds();
    // A manifest comes before the record that names it. Under this lock, a daemon sweeps neither away.
    let removal = fs::File::create(site.library().join("locks/removal"));
    let removal = removal.and_then(|file| file.lock().map(|()| file)).expect("a library can be locked");
    for folder in ["manifests", "records"] {
        for file in batches.iter().flat_map(|batch| disk::files_under(&helper(batch).library().join(folder)))
        {
            let place = site.library().join(folder).join(file.file_name().unwrap_or_default());
            fs::rename(&file, place).expect("a file moves within the scratch directory");
        }
    }
    drop(removal);
    // Any command reports what its library now holds. The tracker forgets an image that nobody does.
    site.agent(["list"]).patience(PATIENCE).succeeds();
    side_by_side(&batches, |batch| drop(helper(batch).agent(["verify"]).succeeds()));
    wait_until("the helpers to hold nothing", || {
        holdings(site).map(|(_, images)| images).sum::<usize>() == images
    });
    eprintln!("{images} images were added in {}", report::seconds(start.elapsed().as_secs_f64()));
}

fn side_by_side<T: Sync>(items: &[T], work: impl Fn(&T) + Sync) {
    thread::scope(|threads| {
        for share in items.chunks(items.len().div_ceil(ADDING_AT_ONCE)) {
            threads.spawn(|| share.iter().for_each(&work));
        }
    });
}

/// How many images the tracker counts at each site.
fn holdings(asker: &Site) -> impl Iterator<Item = (String, usize)> {
    let sites = asker.tracker(["sites"]).json()["sites"].as_array().cloned().unwrap_or_default();
    sites
        .into_iter()
        .filter_map(|site| Some((site["site"].as_str()?.into(), site["images"].as_u64()? as usize)))
}

fn held(asker: &Site, name: &str) -> usize {
    holdings(asker).find(|(site, _)| site == name).map_or(0, |(_, images)| images)
}
