//! A fresh tracker with its production site, and measured pushes to it.

use std::{
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use blockferry_integration::{
    BLOCK, Binaries, Daemon, Lab, Link, Postgres, Relay, Site, args, delivered, disk,
};

use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
    options::Store,
};

/// What closing its connections may add to the bytes that a push has reported.
const FAREWELL_BYTES: u64 = 1000;

pub(crate) struct Deployment<'a> {
    bench: &'a Bench,
    pub(crate) tracker: Daemon,
    _database: Option<Postgres>,
    lab: Lab,
    credentials: Option<PathBuf>,
    held: Vec<PathBuf>,
}

pub(crate) struct Pushed {
    pub(crate) elapsed: Duration,
    pub(crate) missing: u64,
    /// By the relay's count, where there was one.
    pub(crate) wire: u64,
    pub(crate) sender_memory: u64,
    pub(crate) tracker_memory: u64,
}

impl<'a> Deployment<'a> {
    pub(crate) fn new(bench: &'a Bench) -> Self {
        Self::with_data_in(bench, Path::new("tracker"))
    }

    pub(crate) fn with_data_in(bench: &'a Bench, data: &Path) -> Self {
        Self::on(bench, bench.options.store, data)
    }

    pub(crate) fn on(bench: &'a Bench, store: Store, data: &Path) -> Self {
        Self::start(bench, bench.lab(), store, data)
    }

    /// One in which both ends run these programs.
    pub(crate) fn running(bench: &'a Bench, binaries: Binaries) -> Self {
        Self::start(
            bench,
            Lab::under(&bench.options.scratch, binaries),
            bench.options.store,
            Path::new("tracker"),
        )
    }

    fn start(bench: &'a Bench, lab: Lab, store: Store, data: &Path) -> Self {
        let (mut tracker, _database) = bench.keeping_in(store, lab.tracker_in(lab.path(data)));
        let credentials = bench.options.tls.then(|| lab.path("ci.pem"));
        if let Some(file) = &credentials {
            let data = tracker.directory();
            lab.tracker_command(args![
                "enroll",
                "ci",
                "--role",
                "publisher",
                "--data",
                data,
                "--output",
                file
            ])
            .succeeds();
            tracker = tracker.args(["--tls"]);
        }
        if let Some(filter) = std::env::var_os("FERRY_LOG") {
            tracker = tracker.env("FERRY_LOG", filter);
        }
        Self { bench, tracker: tracker.start(), _database, lab, credentials, held: Vec::new() }
    }

    /// One whose site holds what the case says, pushed from the library `dev`.
    pub(crate) fn prepared(bench: &'a Bench, case: &Case) -> Self {
        let mut deployment = Self::new(bench);
        deployment.hold(&case.held);
        deployment
    }

    pub(crate) fn hold(&mut self, disks: &[PathBuf]) {
        for disk in disks {
            self.site("dev", &self.tracker.url()).agent(args!["push", disk]).patience(PATIENCE).succeeds();
            self.held.push(disk.clone());
        }
        // This waits for the site to settle its drafts, which is no part of the next push.
        self.site("dev", &self.tracker.url()).tracker(["matrix"]).patience(PATIENCE).succeeds();
    }

    pub(crate) fn site(&self, library: &str, url: &str) -> Site {
        let mut site = self.lab.site_in(self.lab.path(library), "ci", url);
        if let Some(filter) = std::env::var_os("FERRY_LOG") {
            site = site.with_env("FERRY_LOG", filter);
        }
        self.credentials.iter().fold(site, |site, file| site.with_env("FERRY_CREDENTIALS", file))
    }

    /// Times `agent push FILE` from a library, over a link or straight over loopback, and checks the result.
    pub(crate) fn push(
        &mut self,
        library: &str,
        file: &Path,
        link: Option<Link>,
        options: &[&str],
    ) -> Pushed {
        let relay = link.map(|link| Relay::new(self.tracker.address(), link));
        let site = self.site(library, &relay.as_ref().map_or_else(|| self.tracker.url(), Relay::url));
        let push =
            site.agent(args!["push", file, "--json"]).args(options).args(&self.bench.options.push_options);
        corpus::settle(file, self.tracker.directory());
        let logged_before = self.tracker.log().len();
        let outcome = push.patience(PATIENCE).succeeds();
        if self.bench.options.logs {
            eprintln!("-- agent\n{}-- tracker\n{}", outcome.stderr, &self.tracker.log()[logged_before..]);
        }
        // The last bytes are still in flight.
        thread::sleep(link.unwrap_or_default().round_trip);

        let result = outcome.json();
        let reported = |field: &str| result["bytes"][field].as_u64().expect("a push reports its bytes");
        let pushed = Pushed {
            elapsed: outcome.elapsed,
            missing: reported("missing"),
            wire: relay.map_or_else(|| reported("wire"), |relay| relay.traffic().total()),
            sender_memory: outcome.peak_memory,
            tracker_memory: self.tracker.peak_memory().expect("the tracker still runs"),
        };
        self.check(file, &delivered(&result, "production"), &pushed, reported("wire"));
        self.held.push(file.into());
        pushed
    }

    fn check(&self, source: &Path, arrived: &Path, pushed: &Pushed, reported_wire: u64) {
        disk::assert_same(source, arrived);
        let check =
            |holds, fault: String| self.bench.check(holds, format!("{}: {fault}", corpus::name(source)));

        let (data, allocated) = (disk::data_bytes(source), disk::allocated(arrived));
        let allowed = (data + data / 50).next_multiple_of(BLOCK as u64);
        check(allocated <= allowed, format!("it takes {allocated} bytes for {data} of data"));

        let missing = disk::missing_bytes(source, &self.held);
        check(pushed.missing == missing, format!("`missing` is {}, but should be {missing}", pushed.missing));

        let agrees = reported_wire.abs_diff(pushed.wire) <= (pushed.wire * 3 / 100).max(FAREWELL_BYTES);
        check(agrees, format!("`wire` is {reported_wire}, but the relay counted {}", pushed.wire));
    }
}
