//! RocksDB beside PostgreSQL: one real push, many small ones, and sites that only wait.

use std::{
    thread,
    time::{Duration, Instant},
};

use blockferry_host::task::cores;
use blockferry_integration::{Daemon, Lab, Postgres, args, delivered, disk};
use clap::ValueEnum;

use crate::{
    bench::{Bench, PATIENCE},
    catalog,
    deployment::Deployment,
    options::Store,
    processor,
    releases::RELEASES,
    report,
};

const AGENTS: usize = 50;

pub(crate) fn one_push(bench: &Bench) {
    let case =
        RELEASES.iter().find(|release| release.name == "web-2").expect("web-2 is a release").case(bench);
    let rows = [Some(bench.options.link()), None].map(|link| {
        let [rocksdb, postgres] = [Store::Rocksdb, Store::Postgres].map(|store| {
            let mut deployment = Deployment::on(bench, store, "tracker".as_ref());
            deployment.hold(&case.held);
            deployment.push("dev", &case.disk, link, &[]).elapsed.as_secs_f64()
        });
        let link = link.map_or("loopback".into(), report::link);
        vec![link, report::seconds(rocksdb), report::seconds(postgres), report::times(postgres / rocksdb)]
    });
    report::heading(
        "One push on each store",
        "web-2 onto web-1. PostgreSQL runs on the same cores, with its default settings.",
    );
    report::table(&["link", ">RocksDB", ">PostgreSQL", ">ratio"], rows);
}

pub(crate) fn many_agents(bench: &Bench) {
    let (agents, rounds) =
        (bench.options.scaled(AGENTS as u64).max(2) as usize, bench.options.scaled(6) as usize);
    let stores = Store::value_variants().iter().copied();
    report::heading(
        "Many agents on each store",
        &format!(
            "{agents} agents at once each push {rounds} disks of 1 MiB, a sixteenth of each new, to one site's daemon. \
             Processor times are for one push. `busy` is their sum as a share of all the cores."
        ),
    );
    report::table(
        &["store", ">pushes a second", ">tracker", ">database", ">site", ">pushing agent", ">busy"],
        stores.clone().map(|store| pushes(&Setup::new(bench, store), agents, rounds)).collect::<Vec<_>>(),
    );

    let announcements = stores.clone().map(|store| {
        let (setup, rounds) = (Setup::new(bench, store), 4 * rounds);
        let (seconds, used) =
            setup.measure(|| catalog::announce_at_once(&setup.tracker.url(), agents, rounds));
        setup.row(seconds, used.into(), agents * rounds)
    });
    report::captioned_table(
        "The tracker alone: as many callers announce and plan such disks, which are only made up.",
        &["store", ">images a second", ">tracker", ">database", ">busy"],
        announcements,
    );

    let idle = stores.map(|store| {
        let setup = Setup::new(bench, store);
        let _sites: Vec<_> = (0..agents).map(|site| setup.site(&format!("site-{site}"))).collect();
        let (seconds, used) = setup.measure(|| thread::sleep(Duration::from_secs(bench.options.scaled(20))));
        [store.title().into()].into_iter().chain(used.map(|used| report::percent(used / seconds))).collect()
    });
    report::captioned_table(
        &format!("The share of one core that {agents} idle daemons cost."),
        &["store", ">tracker", ">database"],
        idle,
    );
}

fn pushes(setup: &Setup, agents: usize, rounds: usize) -> Vec<String> {
    let (site, url) = (setup.site("production"), setup.tracker.url());
    let disk = |number: usize| {
        let own = 1000 + 16 * number as u64;
        setup.lab.disk(&format!("{number}.img"), &disk::blocks((1..=240).chain(own..own + 16)))
    };
    let disks: Vec<_> = (0..agents * rounds).map(disk).collect();
    let others = || [processor::used_by(site.id()), processor::used_by_commands()];
    let before = others();
    let (seconds, used) = setup.measure(|| {
        thread::scope(|threads| {
            for (agent, files) in disks.chunks(rounds).enumerate() {
                let agent = setup.lab.site(&format!("ci-{agent}"), &url);
                threads.spawn(move || {
                    for file in files {
                        let pushed = agent.agent(args!["push", file]).patience(PATIENCE).json();
                        disk::assert_same(file, &delivered(&pushed, "production"));
                    }
                });
            }
        });
    });
    let others = others().into_iter().zip(before).map(|(after, before)| after - before);
    setup.row(seconds, used.into_iter().chain(others).collect(), disks.len())
}

/// A tracker with no site, so that its time is its own.
struct Setup {
    tracker: Daemon,
    database: Option<Postgres>,
    store: Store,
    lab: Lab,
}

impl Setup {
    fn new(bench: &Bench, store: Store) -> Self {
        let lab = bench.lab();
        let (tracker, database) = bench.keeping_in(store, lab.tracker().args(["--no-site"]));
        Self { tracker: tracker.start(), database, store, lab }
    }

    fn site(&self, name: &str) -> Daemon {
        self.lab.site(name, &self.tracker.url()).daemon().start()
    }

    /// The seconds that `work` takes, and the processor's that the tracker and the database use meanwhile.
    fn measure(&self, work: impl FnOnce()) -> (f64, [f64; 2]) {
        let processes = [Some(self.tracker.id()), self.database.as_ref().map(Postgres::id)];
        let used = || processes.map(|process| process.map_or(0.0, processor::used_by));
        let (start, before) = (Instant::now(), used());
        work();
        let (seconds, after) = (start.elapsed().as_secs_f64(), used());
        (seconds, [0, 1].map(|index| after[index] - before[index]))
    }

    fn row(&self, seconds: f64, used: Vec<f64>, count: usize) -> Vec<String> {
        let mut row = vec![self.store.title().into(), format!("{:.1}", count as f64 / seconds)];
        row.extend(used.iter().map(|used| format!("{:.1} ms", 1e3 * used / count as f64)));
        row.push(report::percent(used.iter().sum::<f64>() / seconds / cores() as f64));
        row
    }
}
