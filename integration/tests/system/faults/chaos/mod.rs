//! Transfers among three sites, while processes are killed, links cut, files spoiled and disks filled.
//!
//! A round starts a few transfers and removals at once, and lets one mishap strike while they run. Then it
//! does what an operator would, and holds every site against what it was promised. The seed decides the
//! disks, the routes and the mishaps; the instant at which each strikes depends on the machine too.

mod content;
mod mishap;
mod promises;
mod sites;

use std::{
    collections::BTreeMap,
    env,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

use blockferry_integration::{Binaries, Lab, Outcome, Process, Program, args, wait_for};
use blockferry_model::failure::Kind;
use mishap::Mishap;
use promises::Promises;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use sites::{Place, Sites};

use super::{assert_builds, bytes, image_of};
use crate::lab;

/// Older images are removed everywhere, while transfers that could use them run.
const IMAGES_KEPT: usize = 6;
const ROUNDS_PER_AUDIT: u64 = 40;
/// Of the images that are kept, at most so many are large.
const LARGE_AT_ONCE: usize = 2;
/// A guess at how long a round with a large disk runs, which later rounds correct.
const FIRST_LARGE_WINDOW: Duration = Duration::from_secs(2);

struct Transfer {
    /// None until the file has been added.
    image: Option<String>,
    file: PathBuf,
    from: Place,
    to: Place,
    stage: bool,
    command: Program,
}

struct Chaos {
    random: StdRng,
    promises: Promises,
    /// The files of the images that are in use, oldest first.
    images: Vec<(String, PathBuf)>,
    large_to_come: u64,
    /// About how long a round's commands run: with only small disks, and with a large one.
    windows: [Duration; 2],
    counts: BTreeMap<&'static str, u64>,
    sites: Sites,
    lab: Lab,
}

/// `make chaos` sets the variables.
fn run(full_disks: bool) {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let (seed, transfers) = (setting("CHAOS_SEED", u64::from(full_disks)), setting("CHAOS_TRANSFERS", 20));
    let lab =
        env::var_os("CHAOS_BINARIES").map_or_else(lab, |at| Lab::new(Binaries::in_directory(at.as_ref())));
    let (began, sites) = (Instant::now(), Sites::start(&lab, full_disks));
    let mut chaos = Chaos {
        random: StdRng::seed_from_u64(seed),
        promises: Promises::default(),
        images: Vec::new(),
        large_to_come: 0,
        windows: [began.elapsed(), FIRST_LARGE_WINDOW],
        counts: BTreeMap::from([("transfers", 0)]),
        sites,
        lab,
    };
    chaos.rounds_while(began, |chaos| chaos.counts["transfers"] < transfers);
    // Large disks come last, since the room that they need makes a file system slow to fill.
    chaos.large_to_come = setting("CHAOS_LARGE_DISKS", 0);
    if chaos.large_to_come > 0 {
        // As many are being removed as are kept, and each may be there as a file and as a cluster image.
        chaos.sites.enlarge(4 * LARGE_AT_ONCE * content::LARGE);
        chaos.rounds_while(began, |chaos| chaos.large_to_come > 0 || chaos.large_in_use() > 0);
    }
    println!("seed {seed}: no wrong disk, no lost image, no hang, no leftover file");
    chaos.counts.iter().for_each(|(what, count)| println!("{count:>7}  {what}"));
}

fn is_large(file: &Path) -> bool {
    file.metadata().unwrap().len() == content::LARGE as u64
}

#[test]
fn no_disk_is_wrong_or_lost_among_kills_cuts_and_rot() {
    run(false);
}

#[test]
#[ignore = "needs root"]
fn no_disk_is_wrong_or_lost_among_full_disks_too() {
    run(true);
}

impl Chaos {
    fn count(&mut self, what: &'static str, more: u64) -> u64 {
        *self.counts.entry(what).and_modify(|count| *count += more).or_insert(more)
    }

    fn rounds_while(&mut self, began: Instant, goes_on: impl Fn(&Self) -> bool) {
        while goes_on(self) {
            self.round();
            if self.count("rounds", 1).is_multiple_of(ROUNDS_PER_AUDIT) {
                self.promises.audit(&self.sites);
                println!("{} transfers after {:.0?}", self.counts["transfers"], began.elapsed());
            }
        }
        self.promises.audit(&self.sites);
    }

    fn round(&mut self) {
        let old = self.images.len().saturating_sub(IMAGES_KEPT);
        for (image, file) in self.images.drain(..old) {
            self.promises.retire(&image);
            std::fs::remove_file(file).unwrap();
        }
        let mut transfers = Vec::new();
        for number in 0..self.random.random_range(2..=4) {
            let known = self.random.random_ratio(3, 4).then(|| self.onward(&transfers)).flatten();
            transfers.push(known.unwrap_or_else(|| self.new_release(number, &transfers)));
        }
        let mishap = Mishap::choose(&mut self.random, &self.sites, &self.promises, &transfers);
        mishap.prepare(&self.sites);

        let mut running: Vec<_> = transfers.iter().map(|transfer| transfer.command.spawn()).collect();
        let removals = self.promises.start_removals(&self.sites);
        let window =
            &mut self.windows[usize::from(transfers.iter().any(|transfer| is_large(&transfer.file)))];
        thread::sleep(window.mul_f64(self.random.random()));
        let in_time = running.iter_mut().any(Process::is_running);
        *window = window.mul_f64(if in_time { 1.03 } else { 0.75 });
        mishap.strike(&mut self.sites, &mut running);
        self.count(
            if in_time || mishap.came_first() { mishap.name() } else { "mishaps that came too late" },
            1,
        );

        let outcomes: Vec<_> = running.iter_mut().map(Process::wait).collect();
        self.promises.finish_removals(removals);
        let (mut delivered, mut failed) = (Vec::new(), Vec::new());
        for (transfer, outcome) in transfers.into_iter().zip(outcomes) {
            if outcome.status.success() {
                delivered.push(self.accept(transfer, &outcome, "transfers that ended by themselves"));
            } else {
                failed.push((
                    transfer,
                    mishap.excuse(&outcome).unwrap_or_else(|| panic!("{mishap:?}: {outcome}")),
                ));
            }
        }
        let withdrawn = mishap.mend(&self.sites, &mut self.promises);
        self.count("holdings withdrawn for damage", withdrawn);
        for (transfer, why) in failed {
            let outcome = self.run_again(&transfer);
            delivered.push(self.accept(transfer, &outcome, why));
        }
        self.promises.assert_files(&self.sites);
        for (place, image) in delivered.iter().filter(|(place, image)| self.promises.is_staged(*place, image))
        {
            assert_builds(self.sites.at(*place), image, &self.promises.disks[image]);
        }
    }

    fn large_in_use(&self) -> usize {
        self.images.iter().filter(|(_, file)| is_large(file)).count()
    }

    fn new_release(&mut self, number: u32, others: &[Transfer]) -> Transfer {
        let arriving = others.iter().filter(|other| other.image.is_none() && is_large(&other.file)).count();
        let large = self.large_to_come > 0 && self.large_in_use() + arriving < LARGE_AT_ONCE;
        self.large_to_come -= u64::from(large);
        let earlier = Vec::from_iter(self.images.iter().map(|(image, _)| &self.promises.disks[image][..]));
        let random = &mut self.random;
        let content = if large { content::large(random, &earlier) } else { content::small(random, &earlier) };
        let file = self.lab.disk(&format!("{}-{number}.img", self.counts["transfers"]), &content);
        let from = *Place::ALL.choose(random).unwrap();
        let to = *Vec::from_iter(Place::SERVED.into_iter().filter(|to| *to != from)).choose(random).unwrap();
        let command = self.sites.at(from).agent(args!["push", file, "--copy", "--to", to.name()]);
        self.transfer(None, file, from, to, command)
    }

    /// A known image, to a site that lacks it or has it only staged.
    fn onward(&mut self, others: &[Transfer]) -> Option<Transfer> {
        let mut routes = Vec::new();
        for (image, file) in &self.images {
            for (from, to) in Place::ALL.into_iter().flat_map(|from| Place::ALL.map(|to| (from, to))) {
                let taken = |other: &Transfer| other.image.as_ref() == Some(image) && other.to == to;
                if from != to
                    && self.promises.has(from, image)
                    && self.promises.lacks_file(to, image)
                    && !others.iter().any(taken)
                {
                    routes.push((image.clone(), file.clone(), from, to));
                }
            }
        }
        // There are few large disks, so each goes everywhere that it can.
        if routes.iter().any(|(_, file, ..)| is_large(file)) {
            routes.retain(|(_, file, ..)| is_large(file));
        }
        let (image, file, from, to) = routes.choose(&mut self.random)?.clone();
        let command = if to == Place::Dev || (from != Place::Dev && self.random.random()) {
            self.sites.at(to).agent(["pull", &image])
        } else {
            self.sites.at(from).agent(["push", &image, "--to", to.name()])
        };
        Some(self.transfer(Some(image), file, from, to, command))
    }

    fn transfer(
        &mut self,
        image: Option<String>,
        file: PathBuf,
        from: Place,
        to: Place,
        command: Program,
    ) -> Transfer {
        let stage = image.as_ref().is_none_or(|image| !self.promises.has(to, image))
            && self.random.random_ratio(1, 3);
        let command = command.args(["--json"]).args(stage.then_some("--stage"));
        Transfer { image, file, from, to, stage, command }
    }

    /// With the mishap over, only a daemon that has yet to reconnect can still fail a transfer.
    fn run_again(&mut self, transfer: &Transfer) -> Outcome {
        if let Some(image) = transfer.image.as_ref().filter(|image| !self.promises.has(transfer.from, image))
        {
            self.sites.at(transfer.from).agent(args!["add", transfer.file, "--copy"]).succeeds();
            self.promises.make(transfer.from, image, false);
        }
        wait_for(&format!("`{}`", transfer.command), || {
            let outcome = transfer.command.run();
            (outcome.status.code() != Some(Kind::Interrupted.exit_code().into())).then(|| outcome.succeeded())
        })
    }

    /// Takes a command's word for what it has delivered.
    fn accept(&mut self, transfer: Transfer, outcome: &Outcome, how: &'static str) -> (Place, String) {
        let (result, Transfer { from, to, stage, .. }) = (outcome.json(), &transfer);
        let (image, status) = (image_of(&result), &result["sites"][to.name()]["status"]);
        assert_eq!(status, if *stage { "reconstitutable" } else { "available" }, "{outcome}");
        if transfer.image.is_none() {
            self.promises.disks.insert(image.clone(), std::fs::read(&transfer.file).unwrap());
            self.promises.make(*from, &image, false);
            self.images.push((image.clone(), transfer.file.clone()));
        }
        self.promises.make(*to, &image, *stage);
        self.count("transfers", 1);
        self.count(how, 1);
        self.count("transfers that staged", u64::from(*stage));
        self.count("transfers that resumed", u64::from(bytes(&result, "resumed") > 0));
        self.count("transfers that repaired spans", u64::from(bytes(&result, "repaired") > 0));
        if is_large(&transfer.file) {
            self.count("transfers of large disks", 1);
            self.count("transfers of large disks that resumed", u64::from(bytes(&result, "resumed") > 0));
        }
        (*to, image)
    }
}
