//! Roll-outs to made-up fleets, in virtual time. The decisions are the tracker's own, and a seed fixes all else.
//!
//! `SIMULATION_ROLLOUTS` and `SIMULATION_SEED` choose how many faulted ones are run, and which.

use std::{collections::BTreeMap, time::Duration};

use blockferry_model::{
    failure::Kind,
    holding::Holding,
    ids::{ImageId, TransferId},
    names::{SiteName, TagName},
    report::{Report, UnfinishedHook},
    time::Timestamp,
};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use uuid::Uuid;

use super::{
    Site, Sites,
    rollout::{Gate, Part, Rollout, Stage, State, Step},
    schedule::{self, Origins},
};

const TICK: Duration = Duration::from_millis(250);
/// The ticks that a transfer takes alone.
const ONE_TRANSFER: f64 = 12.0;
const LINK_SHARES: [f64; 4] = [0.0, 0.1, 0.5, 1.0];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    SiteGoesDown,
    TransferFails,
    /// The tracker is away for a while, and forgets its transfers.
    TrackerRestarts,
    /// Nobody runs the check for a while.
    CommandDies,
    CheckFails,
    HookFails,
}

struct Transfer {
    source: Option<SiteName>,
    stage: bool,
    done: f64,
}

struct World {
    sites: Sites,
    rollout: Rollout,
    origins: Origins,
    transfers: BTreeMap<(SiteName, ImageId), Transfer>,
    now: Timestamp,
    /// The share of a transfer's time for which it fills its source's link, which all of that source's transfers share.
    link_share: f64,
    /// Each transfer's source and destination.
    sent: Vec<(SiteName, SiteName)>,
}

fn image(part: usize, release: u128) -> ImageId {
    ImageId(Uuid::from_u128(10 * part as u128 + release))
}

fn origin() -> SiteName {
    "origin".parse().unwrap()
}

impl World {
    /// All sites boot release 1 of each disk, and the origin has release 2. They lie in so many regions.
    fn new(waves: &[usize], disks: usize, regions: usize, gate: Gate) -> Self {
        let tags = Vec::from_iter((0..disks).map(|disk| format!("disk-{disk}").parse::<TagName>().unwrap()));
        let site = |number: usize, release| Site {
            is_live: true,
            is_dialable: true,
            labels: [("region".parse().unwrap(), (number % regions).to_string().parse().unwrap())].into(),
            holdings: (0..disks)
                .map(|disk| (image(disk, release), Holding::Available { path: String::new() }))
                .collect(),
            report: Some(Report {
                links: tags.iter().cloned().zip((0..).map(|disk| image(disk, 1))).collect(),
                ..Report::default()
            }),
            ..Site::default()
        };
        let mut names = (0..).map(|number| format!("site-{number}").parse::<SiteName>().unwrap());
        let waves = Vec::from_iter(waves.iter().map(|&count| Vec::from_iter(names.by_ref().take(count))));
        let members =
            waves.iter().flatten().enumerate().map(|(number, name)| (name.clone(), site(number, 1)));
        let sites = members.chain([(origin(), site(0, 2))]).collect();
        let part = |(disk, tag): (_, &TagName)| Part {
            tag: tag.clone(),
            image: image(disk, 2),
            release: None,
            before: BTreeMap::new(),
            before_elsewhere: None,
        };
        let (parts, now) = (tags.iter().enumerate().map(part).collect(), Timestamp(0));
        let rollout = Rollout {
            id: Uuid::nil(),
            parts,
            waves,
            written: Vec::new(),
            gate,
            tolerance: 0,
            by: String::new(),
            access: None,
            began: now,
            state: State::default(),
        };
        Self {
            sites,
            rollout,
            origins: Origins::new(),
            transfers: BTreeMap::new(),
            now,
            link_share: 0.0,
            sent: Vec::new(),
        }
    }

    /// Gives each site one of so many other images.
    fn make_unlike(&mut self, kinds: usize) {
        for (site, kind) in self.sites.values_mut().zip((0..kinds).cycle()) {
            site.holdings.insert(image(100 + kind, 1), Holding::Staged);
        }
    }

    /// As `catalog::errands::conduct` and `catalog::rollouts::step` do.
    fn conduct(&mut self) {
        if let Some(step) = self.rollout.next(&self.sites, self.now) {
            return self.take(step);
        }
        let wishes = schedule::wishes(&self.sites, std::slice::from_ref(&self.rollout));
        let begun = schedule::assign(&self.sites, &wishes, &mut self.origins, self.now);
        for (wish, source) in
            Vec::from_iter(begun.into_iter().map(|(wish, source)| (wish.clone(), source.cloned())))
        {
            let errand = self.sites.get_mut(&wish.site).unwrap().errands.entry(wish.image).or_default();
            (errand.transfer, errand.source) = (Some(TransferId(Uuid::nil())), source.clone());
            self.sent.extend(source.clone().map(|source| (source, wish.site.clone())));
            let twice = self
                .transfers
                .insert((wish.site.clone(), wish.image), Transfer { source, stage: wish.stage, done: 0.0 });
            assert!(twice.is_none(), "{} is sent one image twice at once", wish.site);
        }
    }

    fn take(&mut self, step: Step) {
        let wave = self.rollout.current_wave().to_vec();
        for (disk, part) in self.rollout.parts.iter_mut().enumerate() {
            let moves = match step {
                Step::Move => Vec::from_iter(wave.iter().map(|name| (name.clone(), part.image))),
                Step::Return(_) => part.before.clone().into_iter().collect(),
                _ => Vec::new(),
            };
            for (name, to) in moves {
                let site = self.sites.get_mut(&name).unwrap();
                assert!(
                    site.is_ready_for(to) || !site.is_live || step != Step::Move,
                    "{name} is moved before it has the image"
                );
                site.converges_on.insert(part.tag.clone(), to);
                part.before.insert(name, image(disk, 1));
            }
        }
        self.rollout.take(step, self.now);
    }

    /// Transfers go on, and links follow what is wanted once all of a release is there.
    fn work(&mut self) {
        let mut loads = BTreeMap::<_, f64>::new();
        self.transfers
            .values()
            .for_each(|transfer| *loads.entry(transfer.source.clone()).or_default() += 1.0);
        let before =
            BTreeMap::from_iter(self.transfers.iter().map(|(key, transfer)| (key.clone(), transfer.done)));
        for (key, mut transfer) in std::mem::take(&mut self.transfers) {
            let (name, image) = &key;
            let is_local = self.sites[name].holds(*image);
            // What a source is still receiving, it forwards a tick later.
            let supplied = match &transfer.source {
                Some(source) if !self.sites[source].is_live => None,
                Some(source) if self.sites[source].holds(*image) => Some(1.0),
                Some(source) => before.get(&(source.clone(), *image)).copied(),
                None => is_local.then_some(1.0),
            };
            let slowness =
                if is_local { 0.25 } else { 1.0 + self.link_share * (loads[&transfer.source] - 1.0) };
            transfer.done =
                f64::min(transfer.done + 1.0 / (ONE_TRANSFER * slowness), supplied.unwrap_or(0.0));
            let site = self.sites.get_mut(name).unwrap();
            if !(site.is_live && supplied.is_some()) {
                site.errands.get_mut(image).unwrap().fail(Kind::Unreachable.because("down"), self.now);
            } else if transfer.done >= 0.999 {
                site.errands.remove(image);
                site.holdings.insert(
                    *image,
                    if transfer.stage { Holding::Staged } else { Holding::Available { path: String::new() } },
                );
            } else {
                self.transfers.insert(key, transfer);
            }
        }
        for site in self.sites.values_mut().filter(|site| site.is_live) {
            if site.converges_on.values().all(|&image| site.is_ready_for(image)) {
                site.report.as_mut().unwrap().links.extend(site.converges_on.clone());
            }
        }
        self.now = self.now + TICK;
    }

    fn release_at(&self, name: &SiteName) -> u128 {
        self.sites[name].report.as_ref().unwrap().links[&self.rollout.parts[0].tag].0.as_u128()
    }

    /// Gives how many times one transfer's time it took.
    fn run_to_the_end(&mut self) -> f64 {
        while self.rollout.state.stage == Stage::Fetching {
            self.conduct();
            self.work();
        }
        (self.now.0 / TICK.as_millis() as u64 - 1) as f64 / ONE_TRANSFER
    }

    fn sent_by_the_origin(&self) -> usize {
        self.sent.iter().filter(|(source, _)| *source == origin()).count()
    }
}

#[test]
fn an_image_flows_through_sites_that_are_alike_within_four_times_one_transfer() {
    for (sites, link_share) in
        [50, 1000].into_iter().flat_map(|sites| LINK_SHARES.map(|share| (sites, share)))
    {
        let mut world = World { link_share, ..World::new(&[sites], 1, 1, Gate::default()) };
        let times = world.run_to_the_end();
        println!(
            "{sites} like sites, {link_share} of a transfer's time on the link: {times:.1} times one transfer"
        );
        assert_eq!((world.sent_by_the_origin(), world.sent.len()), (2, sites));
        assert!(times <= 4.0, "{times}");
    }
}

#[test]
fn among_sites_that_all_differ_it_spreads_as_a_tree_and_its_origin_sends_it_three_times() {
    for (sites, rounds) in [(50, 3.0), (1000, 5.0)] {
        for link_share in LINK_SHARES {
            let mut world = World { link_share, ..World::new(&[sites], 1, 1, Gate::default()) };
            world.make_unlike(sites + 1);
            let times = world.run_to_the_end();
            println!(
                "{sites} unlike sites, {link_share} of a transfer's time on the link: {times:.1} times one transfer"
            );
            assert_eq!((world.sent_by_the_origin(), world.sent.len()), (3, sites));
            assert!(times <= rounds * (1.1 + 3.0 * link_share), "{times}");
        }
    }
}

#[test]
fn an_image_crosses_into_each_region_once() {
    let mut world = World::new(&[200], 1, 5, Gate::default());
    world.run_to_the_end();
    assert_eq!(
        world.sent.iter().filter(|(from, to)| world.sites[from].labels != world.sites[to].labels).count(),
        4
    );
    assert!(world.sent_by_the_origin() <= 3);
}

#[test]
fn a_site_that_cannot_be_dialled_is_sent_to_by_one_that_can() {
    let mut world = World::new(&[20], 1, 1, Gate::default());
    world.sites.iter_mut().for_each(|(name, site)| site.is_dialable = *name == origin());
    world.run_to_the_end();
    assert_eq!(world.sent_by_the_origin(), 20);
}

#[test]
fn faulted_rollouts_end_with_all_sites_on_one_release() {
    let setting = |name, default| std::env::var(name).map_or(default, |text| text.parse::<u64>().unwrap());
    let (first, mut struck, mut ends) =
        (setting("SIMULATION_SEED", 1) << 32, BTreeMap::<Fault, u64>::new(), [0; 2]);
    for seed in first..first + setting("SIMULATION_ROLLOUTS", 300) {
        ends[usize::from(run_with_faults(seed, &mut struck))] += 1;
    }
    println!("{} rolled back and {} done, with {struck:?}", ends[0], ends[1]);
    assert!(struck.len() == 6 && ends.iter().all(|&count| count > 0), "{struck:?} {ends:?}");
}

/// Says whether the release went out.
fn run_with_faults(seed: u64, struck: &mut BTreeMap<Fault, u64>) -> bool {
    let dice = &mut StdRng::seed_from_u64(seed);
    let waves = Vec::from_iter((0..dice.random_range(1..4)).map(|_| dice.random_range(1..8)));
    let gate = Gate { check: true, wait_milliseconds: dice.random_range(0..2000), approval: false };
    let mut world = World::new(&waves, dice.random_range(1..3), dice.random_range(1..4), gate);
    world.make_unlike(dice.random_range(1..5));
    world.rollout.tolerance = dice.random_range(0..2);
    let (names, mut checked, mut has_failed) = (Vec::from_iter(world.sites.keys().cloned()), 0, false);
    let (mut down_until, mut tracker_back, mut command_back) = (BTreeMap::new(), 0, 0);
    for tick in 0..3000 {
        let mut fault = |dice: &mut StdRng, fault, chance| {
            let strikes = tick < 400 && dice.random_bool(chance);
            strikes.then(|| *struck.entry(fault).or_default() += 1).is_some()
        };
        let (name, until) = (&names[dice.random_range(0..names.len())], tick + dice.random_range(1..60));
        if fault(dice, Fault::SiteGoesDown, 0.05) {
            down_until.insert(name, until);
        }
        world
            .sites
            .iter_mut()
            .for_each(|(name, site)| site.is_live = down_until.get(name).is_none_or(|&until| tick >= until));
        let restarts = fault(dice, Fault::TrackerRestarts, 0.01);
        let is_cut =
            world.transfers.keys().any(|key| key.0 == *name) && fault(dice, Fault::TransferFails, 0.1);
        for ((site, image), _) in
            world.transfers.extract_if(.., |key, _| restarts || is_cut && key.0 == *name)
        {
            world
                .sites
                .get_mut(&site)
                .unwrap()
                .errands
                .get_mut(&image)
                .unwrap()
                .fail(Kind::Interrupted.because("cut"), world.now);
        }
        tracker_back = if restarts { until } else { tracker_back };
        command_back = if fault(dice, Fault::CommandDies, 0.02) { until } else { command_back };
        if world.rollout.state.stage.goes_forward()
            && world.release_at(name) == 2
            && fault(dice, Fault::HookFails, 0.005)
        {
            let (tag, image) = (Some(world.rollout.parts[0].tag.clone()), image(0, 2));
            world.sites.get_mut(name).unwrap().report.as_mut().unwrap().hooks.push(UnfinishedHook {
                tag,
                image,
                failure: Some("failed".into()),
            });
            has_failed = true;
        }
        if tick >= tracker_back {
            if tick >= command_back
                && world.rollout.awaits_check()
                && world.rollout.waits_until(world.now).is_none()
            {
                if fault(dice, Fault::CheckFails, 0.1) {
                    has_failed = true;
                    world.take(Step::Return("its check failed".into()));
                } else {
                    (world.rollout.state.is_checked, checked) = (true, checked + 1);
                }
            }
            world.conduct();
        }
        world.work();

        let has_it = |wave: &Vec<SiteName>| wave.iter().any(|name| world.release_at(name) == 2);
        assert!(
            !world.rollout.waves.iter().skip(checked + 1).any(has_it),
            "seed {seed}: a wave has moved before the check of the last"
        );
        let ends_on = if has_failed { 1 } else { 2 };
        if world.rollout.state.stage.is_over()
            && world.rollout.waves.iter().flatten().all(|name| world.release_at(name) == ends_on)
        {
            assert_eq!(world.rollout.state.stage == Stage::RolledBack, has_failed, "seed {seed}");
            return !has_failed;
        }
    }
    panic!("seed {seed}: it does not converge; {}", world.rollout.summary(&world.sites, world.now));
}
