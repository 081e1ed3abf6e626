//! One site that takes a line of releases, each through as many faulted runs as it needs.

use std::collections::BTreeSet;

use blockferry_model::{
    delivery::{Order, Receipt},
    failure::{Kind, Result},
    ids::ImageId,
};
use futures::future::join_all;
use rand::{prelude::*, rngs::SmallRng};

use crate::{
    audit::Audit,
    catalog::Catalog,
    machine::Breakdown,
    planner::Tracker,
    release::{Content, Mint},
    run::{Site, order},
    script::Script,
    tally::Tally,
};

const RELEASES: usize = 10;
/// The run after these has no fault, and must succeed.
const MOST_FAULTED_RUNS: usize = 2;
const BREAKDOWNS: [Breakdown; 5] = [
    Breakdown::Kill,
    Breakdown::PowerCut,
    Breakdown::FullDisk,
    Breakdown::FailedWrite,
    Breakdown::FailedReads,
];

#[derive(Debug)]
enum Mishap {
    /// A holder's file changes, and its stamp shows it.
    Overwritten,
    /// Nothing shows it.
    Rotten,
    LyingPlan,
    /// The transfer is dropped, as by Ctrl-C.
    Stopped,
}

pub(crate) struct World {
    rng: SmallRng,
    mint: Mint,
    site: Site,
    catalog: Catalog,
    audit: Audit,
    tally: Tally,
}

/// One image's way here, over all its runs.
struct Job {
    order: Order,
    /// The blocks that have arrived and must not be asked for again.
    kept: BTreeSet<u64>,
    is_faulted: bool,
}

impl World {
    pub(crate) fn new(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let (mint, site, (catalog, audit, tally)) =
            (Mint::new(rng.random()), Site::new(rng.random()), Default::default());
        Self { rng, mint, site, catalog, audit, tally }
    }

    pub(crate) fn live(mut self) -> Tally {
        while self.catalog.releases.len() < RELEASES {
            let mut jobs = self.next_jobs();
            for run in 0..=MOST_FAULTED_RUNS {
                if !jobs.is_empty() {
                    jobs = self.run(jobs, run < MOST_FAULTED_RUNS);
                }
            }
            assert!(jobs.is_empty(), "a transfer with no fault left has not succeeded");
        }
        self.cut_power();
        self.tally.steps = self.site.machine.steps();
        self.tally
    }

    /// A new release, or two at once, or an old one again. A holder may rot first.
    fn next_jobs(&mut self) -> Vec<Job> {
        let earlier = self.catalog.releases.choose(&mut self.rng).cloned();
        let images = match &earlier {
            Some(again) if self.rng.random_bool(0.08) && !self.audit.is_tainted(again.id) => vec![again.id],
            _ => {
                let (mut parent, count) = (
                    earlier.as_ref().map_or(Content::new(), |parent| parent.content.clone()),
                    1 + u8::from(self.rng.random_bool(0.1)),
                );
                let next = |_| {
                    parent = self.mint.after(&parent);
                    self.catalog.add(parent.clone()).id
                };
                (0..count).map(next).collect()
            }
        };
        let mut is_faulted = false;
        if let Some(holder) =
            earlier.filter(|holder| !images.contains(&holder.id) && self.rng.random_bool(0.3))
        {
            let (offset, unseen) = (self.rng.random_range(0..holder.bytes.len()), self.rng.random_bool(0.7));
            is_faulted = self.audit.rot(&self.site.library, holder.id, offset, unseen);
            if is_faulted {
                self.tally.struck(if unseen { Mishap::Rotten } else { Mishap::Overwritten });
            }
        }
        images
            .into_iter()
            .map(|image| Job {
                order: order(image, self.rng.random_bool(0.3)),
                kept: BTreeSet::new(),
                is_faulted,
            })
            .collect()
    }

    /// Runs the jobs side by side, and returns those that have to be run again.
    fn run(&mut self, mut jobs: Vec<Job>, with_faults: bool) -> Vec<Job> {
        let breaks_down = with_faults && self.rng.random_bool(0.4);
        if breaks_down {
            let breakdown = *[&BREAKDOWNS[..2], &BREAKDOWNS].concat().choose(&mut self.rng).unwrap();
            self.site.machine.doom(breakdown);
        }
        let scripts = Vec::from_iter(jobs.iter_mut().map(|job| {
            let with_faults = with_faults && (!breaks_down || self.rng.random_bool(0.5));
            let tracker = Tracker::new(&self.catalog, &self.site.library, job.order.image);
            tracker.log.lock().kept = std::mem::take(&mut job.kept);
            Script::draw(&mut self.rng, tracker, with_faults)
        }));
        // A daemon sweeps as it starts, and any agent does after a transfer. Failures only get logged.
        let (is_daemon, sweep) = (self.rng.random_bool(0.3), || drop(self.site.library.sweeper.sweep()));
        let outcomes = self.site.run(async |engine| {
            is_daemon.then(sweep);
            let outcomes =
                join_all(jobs.iter().zip(&scripts).map(|(job, script)| script.play(engine, job.order))).await;
            sweep();
            outcomes
        });
        let struck = self.site.machine.mend();
        let breakdown = struck.as_ref().map(|(breakdown, _)| *breakdown);
        let mut line = format!("{struck:?}");
        if let Some((breakdown, step)) = struck {
            self.tally.struck(breakdown);
            self.tally
                .crashed_at
                .extend(matches!(breakdown, Breakdown::Kill | Breakdown::PowerCut).then_some(step));
        }

        let images = Vec::from_iter(jobs.iter().map(|job| job.order.image));
        let (mut outcomes, mut left) = (outcomes.into_iter().flatten(), Vec::new());
        for (job, script) in jobs.into_iter().zip(scripts) {
            let outcome = outcomes.next().flatten();
            let brief = outcome.as_ref().map(|outcome| {
                outcome
                    .as_ref()
                    .map(|done| (done.missing, done.resumed, done.repaired))
                    .map_err(|failure| failure.kind)
            });
            let log = script.tracker.log.lock();
            line += &format!(
                " {} stage={} {:?} frames={} {brief:?}",
                job.order.image.short(),
                job.order.stage,
                log.vices,
                log.frames
            );
            drop(log);
            left.extend(self.judge(job, &script, breakdown, outcome));
        }
        if std::env::var_os("SIMULATION_TRACE").is_some() {
            println!("{line}");
        }
        self.tally.trace.push(line);
        if breakdown == Some(Breakdown::PowerCut) || (left.is_empty() && self.rng.random_bool(0.1)) {
            self.site.machine.cut_power(self.site.library.root());
        }
        self.audit.check(&self.site.library, &self.catalog, &images);
        left
    }

    /// Holds one run's outcome against what its faults allow. There is none if it crashed or was stopped.
    fn judge(
        &mut self,
        mut job: Job,
        script: &Script,
        breakdown: Option<Breakdown>,
        outcome: Option<Result<Receipt>>,
    ) -> Option<Job> {
        let (tracker, mut log) = (&script.tracker, std::mem::take(&mut *script.tracker.log.lock()));
        let was_stopped =
            outcome.is_none() && !matches!(breakdown, Some(Breakdown::Kill | Breakdown::PowerCut));
        let was_misled = tracker.impostor.is_some() && tracker.has_planned();
        log.vices.iter().for_each(|vice| self.tally.struck(vice));
        let mishaps = [was_stopped.then_some(Mishap::Stopped), was_misled.then_some(Mishap::LyingPlan)];
        mishaps.into_iter().flatten().for_each(|mishap| self.tally.struck(mishap));
        job.is_faulted |= breakdown.is_some() || was_stopped || was_misled || !log.vices.is_empty();
        self.tally.frames += log.frames;

        match outcome {
            Some(Ok(receipt)) => {
                assert!(!was_misled, "a plan for another image was accepted");
                assert_eq!(log.failed_read.filter(|_| breakdown.is_none()), None, "a read failed");
                self.audit.promise(job.order.image, job.order.stage);
                self.count(&job, &receipt);
                return None;
            }
            Some(Err(failure)) if breakdown.is_none() && !was_misled => {
                assert!(
                    !tracker.has_a_good_source(),
                    "a transfer failed although a good source was left: {failure}"
                );
                assert_ne!(failure.kind, Kind::Other, "{failure}");
                log.kept.append(&mut log.delivered);
            }
            _ if breakdown == Some(Breakdown::PowerCut) || was_misled => log.kept.clear(),
            _ => {}
        }
        Some(Job { kept: log.kept, ..job })
    }

    fn count(&mut self, job: &Job, receipt: &Receipt) {
        let (tally, resumed, repaired) = (&mut self.tally, receipt.resumed > 0, receipt.repaired > 0);
        tally.transfers += 1;
        if job.is_faulted {
            tally.faulted += 1;
            tally.resumed += u64::from(resumed);
            tally.repaired += u64::from(repaired);
            tally.recovered += u64::from(resumed || repaired);
        }
    }

    fn cut_power(&self) {
        let all: Vec<ImageId> = self.catalog.releases.iter().map(|release| release.id).collect();
        self.site.machine.cut_power(self.site.library.root());
        self.audit.check(&self.site.library, &self.catalog, &all);
    }
}
