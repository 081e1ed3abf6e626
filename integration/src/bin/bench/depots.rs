//! Pulls from a depot that has the whole corpus, behind nginx, and the room that the corpus takes there.

use std::{fs, thread};

use blockferry_integration::{Lab, Nginx, Program, Relay, Site, args, delivered, disk};
use blockferry_model::units::size;
use serde_json::Value;

use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
    deployment::Deployment,
    peers::{Cost, Peers, casync_store_bytes},
    releases::{COMBINED, FIRST, FRESH_BUILD, Release, SECURITY_UPDATES, UPDATE},
    report::{self, NONE},
    tool::Tool,
};

/// In the order in which they are published, each with the base of its patch.
const CORPUS: [(&str, Option<&str>); 9] = [
    ("base-1", None),
    ("web-1", None),
    ("db-1", None),
    ("generic-1", None),
    ("combo-1", None),
    ("web-1b", Some("web-1")),
    ("base-2", Some("base-1")),
    ("web-2", Some("web-1")),
    ("generic-2", None),
];

/// A pull, and the most that it may take: a share of casync's bytes, and requests.
const CASES: [(Release, f64, u64); 5] = [
    (UPDATE, 0.2, 30),
    (FRESH_BUILD, 0.2, 30),
    (SECURITY_UPDATES, 0.2, 30),
    (COMBINED, 1.0, 300),
    (FIRST, 0.9, 100),
];
/// A patch may cost this much more than a live push at the greatest effort.
const OVER_LIVE: f64 = 1.15;
/// An empty site must use this much of the link.
const OF_THE_LINK: f64 = 0.85;
const IDLE_BYTES: u64 = 2000;

struct Pulled {
    bytes: u64,
    requests: u64,
    seconds: f64,
    memory: u64,
}

struct Served<'a> {
    bench: &'a Bench,
    nginx: Nginx,
    lab: Lab,
}

pub(crate) fn run(bench: &Bench) {
    let lab = bench.lab();
    let served = Served { bench, nginx: Nginx::start(&lab, ""), lab };
    let method = "One depot has the whole corpus, at the default effort, behind nginx. The relay counts the bytes, heads \
        and all, and nginx the requests. casync's figures are those of its better chunk size.";
    let published = CORPUS.map(|(name, base)| served.publish(name, base));
    report::heading("Depots", method);
    served.compare_pulls();
    report::table(&["publish", "patch from", ">>written", ">>time", ">>memory"], published);
    served.compare_room();
}

impl Served<'_> {
    fn site(&self, name: &str) -> Site {
        self.lab.site(name, &self.nginx.http)
    }

    fn on_directory(&self, site: &str, arguments: &[&str]) -> Program {
        self.site(site).agent(arguments).args(["--depot", "www"]).patience(PATIENCE)
    }

    fn publish(&self, name: &str, base: Option<&str>) -> Vec<String> {
        let publish =
            self.on_directory("dev", &["publish", "--json", "--tag", name]).args([self.bench.disk(name)]);
        corpus::settle(&self.bench.disk(name), &self.lab.path(""));
        let outcome = publish.args(base.iter().flat_map(|base| ["--from", base])).succeeds();
        let (written, seconds) = (figure(&outcome.json(), "wire"), outcome.elapsed.as_secs_f64());
        vec![
            name.into(),
            base.unwrap_or(NONE).into(),
            size(written),
            report::seconds(seconds),
            size(outcome.peak_memory),
        ]
    }

    fn pull(&self, case: &Case) -> Pulled {
        let (relay, before) =
            (Relay::new(self.nginx.address(), self.bench.options.link()), self.nginx.requests().len());
        let pull = self.site("edge").agent(args![
            "pull",
            corpus::name(&case.disk),
            "--json",
            "--depot",
            relay.url()
        ]);
        case.held.iter().for_each(|held| corpus::settle(held, &self.lab.path("")));
        let outcome = pull.patience(PATIENCE).succeeds();
        thread::sleep(self.bench.options.link().round_trip);
        disk::assert_same(&case.disk, &delivered(&outcome.json(), "edge"));
        let (bytes, requests) = (relay.traffic().total(), (self.nginx.requests().len() - before) as u64);
        Pulled { bytes, requests, seconds: outcome.elapsed.as_secs_f64(), memory: outcome.peak_memory }
    }

    /// The run with the median time, each at a new site.
    fn pull_afresh(&self, case: &Case) -> Pulled {
        let mut runs = self.bench.repeated(|| {
            let _ = fs::remove_dir_all(self.site("edge").library());
            case.held
                .iter()
                .for_each(|held| drop(self.on_directory("edge", &["add"]).args([held]).succeeds()));
            self.pull(case)
        });
        runs.sort_by(|one, other| one.seconds.total_cmp(&other.seconds));
        runs.swap_remove(runs.len() / 2)
    }

    fn compare_pulls(&self) {
        let (bench, mut peers, mut ours, mut theirs) =
            (self.bench, Peers::open(self.bench), Vec::new(), Vec::new());
        let mut last = None;
        for (release, share, most_requests) in
            CASES.into_iter().filter(|case| bench.options.runs_row(case.0.name))
        {
            let case = release.case(bench);
            let (pulled, labels) = (self.pull_afresh(&case), vec![release.disk.into(), case.held_names()]);
            let check =
                |holds, fault: &str| bench.check(holds, format!("{} from a depot: {fault}", release.name));
            let casync = Tool::CASYNC
                .into_iter()
                .filter_map(|tool| peers.cost(tool, &case))
                .min_by_key(|cost| cost.bytes);
            let live = (CORPUS.iter().any(|&(name, base)| name == release.disk && base.is_some())
                && bench.options.runs_tool(Tool::Smallest))
            .then(|| {
                Deployment::prepared(bench, &case)
                    .push("dev", &case.disk, None, Tool::Smallest.push_options())
                    .wire
            });
            let of_link = 8.0 * pulled.bytes as f64 / pulled.seconds / (bench.options.rate as f64 * 1e6);
            check(
                casync.is_none_or(|casync| pulled.bytes as f64 <= share * casync.bytes as f64),
                "too many bytes beside casync",
            );
            check(
                live.is_none_or(|live| pulled.bytes as f64 <= OVER_LIVE * live as f64),
                "too many bytes beside a live push",
            );
            check(pulled.requests <= most_requests, "too many requests");
            check(!case.held.is_empty() || of_link >= OF_THE_LINK, "too little of the link");

            ours.push(
                [
                    labels.clone(),
                    pulled.cells(),
                    vec![report::percent(of_link), live.map_or(NONE.into(), size)],
                ]
                .concat(),
            );
            theirs.push(
                [labels, cells_of(casync)[..2].into(), cells_of(peers.cost(Tool::Bita, &case))].concat(),
            );
            last = Some(case);
        }
        if let Some(idle) = last.map(|case| self.pull(&Case { held: Vec::new(), ..case })) {
            bench.check(
                idle.bytes <= IDLE_BYTES && idle.requests == 1,
                "a check that finds nothing new costs too much".into(),
            );
            ours.push(
                [vec!["nothing new".into(), "that release".into()], idle.cells(), vec![NONE.into(); 2]]
                    .concat(),
            );
        }
        report::table(
            &[
                "pull",
                "site holds",
                ">>bytes",
                ">requests",
                ">>time",
                ">>memory",
                ">of the link",
                ">live `smallest`",
            ],
            ours,
        );
        report::table(&["pull", "site holds", ">casync", ">requests", ">bita", ">requests", ">time"], theirs);
    }

    fn compare_room(&self) {
        let listed = self.on_directory("dev", &["depot", "list"]).json();
        let all: u64 =
            disk::files_under(&self.lab.path("www")).iter().map(|file| corpus::size_of(file)).sum();
        let (ours, disks) = (all - figure(&listed, "patches"), CORPUS.map(|(name, _)| self.bench.disk(name)));
        let casync = [(Tool::Casync16k, 16 << 10), (Tool::Casync64k, 64 << 10)].map(|(tool, chunks)| {
            self.bench.options.runs_tool(tool).then(|| casync_store_bytes(self.bench, &disks, chunks))
        });
        self.bench.check(
            casync.iter().flatten().all(|&theirs| ours < theirs),
            "the corpus takes more room than in casync's store".into(),
        );
        let row = ["the corpus".into(), size(ours)]
            .into_iter()
            .chain(casync.map(|bytes| bytes.map_or(NONE.into(), size)));
        report::table(
            &["room for", ">>a depot, patches aside", ">casync 16 KiB", ">casync 64 KiB"],
            [row.collect()],
        );
    }
}

impl Pulled {
    fn cells(&self) -> Vec<String> {
        vec![size(self.bytes), self.requests.to_string(), report::seconds(self.seconds), size(self.memory)]
    }
}

fn cells_of(cost: Option<Cost>) -> Vec<String> {
    let cells = cost.map_or([None, None, None], |cost| {
        [
            Some(size(cost.bytes)),
            cost.requests.map(|count| count.to_string()),
            cost.seconds.map(report::seconds),
        ]
    });
    cells.map(|cell| cell.unwrap_or(NONE.into())).into()
}

fn figure(result: &Value, name: &str) -> u64 {
    result["bytes"][name].as_u64().expect("a command reports its bytes")
}
