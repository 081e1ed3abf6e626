//! Random commands at four sites, held after each step against a naive model.
//!
//! `MODEL_SEED` and `MODEL_STEPS` choose another run than the usual one.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_integration::{BLOCK, Postgres, Site, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::fleet::{Fleet, agent, bytes, contents, image_of, list, naive_matrix, streamed};

/// All but the last run a daemon.
const SITES: [&str; 4] = ["production", "paris", "tokyo", "dev"];
const DAEMONS: usize = 3;
const IMAGES: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Held {
    Staged,
    Available,
}

/// Sites and images are indexes.
#[derive(Default)]
struct Model {
    labels: Vec<Vec<u64>>,
    uuids: BTreeMap<usize, String>,
    held: BTreeMap<(usize, usize), Held>,
}

impl Model {
    /// Each image is a few of seven pieces, so that some are reconstitutable by chance.
    fn new(random: &mut StdRng) -> Self {
        let image = |index: usize| {
            let mut labels = vec![0; index];
            for _ in 0..random.random_range(2..5) {
                let piece = random.random_range(1..8);
                let mut part = Vec::from_iter(piece * 100..piece * 108);
                if random.random_bool(0.3) {
                    part.shuffle(random);
                }
                labels.extend(part.into_iter().chain([piece * 100; 3]).chain([0]));
            }
            labels
        };
        Self { labels: (0..IMAGES).map(image).collect(), ..Self::default() }
    }

    fn known(&self) -> BTreeSet<usize> {
        self.held.keys().map(|&(_, image)| image).collect()
    }

    /// How many of the image's distinct blocks none of these sites has.
    fn lacking(&self, image: usize, at: impl Fn(usize) -> bool) -> usize {
        let mut blocks: BTreeSet<_> = self.labels[image].iter().filter(|&&label| label != 0).collect();
        for &(_, held) in self.held.keys().filter(|&&(site, _)| at(site)) {
            blocks.retain(|label| !self.labels[held].contains(label));
        }
        blocks.len()
    }

    fn status(&self, site: usize, image: usize) -> &'static str {
        match self.held.get(&(site, image)) {
            Some(Held::Available) => "available",
            _ if self.lacking(image, |other| other == site) == 0 => "reconstitutable",
            _ => "absent",
        }
    }

    fn gain(&mut self, site: usize, image: usize, how: Held) {
        let held = self.held.entry((site, image)).or_insert(how);
        *held = if how > *held { how } else { *held };
    }
}

fn step(model: &mut Model, sites: &[Site], random: &mut StdRng) {
    let (at, image) = (random.random_range(0..SITES.len()), random.random_range(0..IMAGES));
    let run = |at: usize, line: String| {
        println!("{}: agent {line}", SITES[at]);
        agent(&sites[at], &format!("{line} --json")).run()
    };
    let action = if model.known().contains(&image) { random.random_range(0..12) } else { 0 };
    match action {
        0 => {
            let copy = if random.random() { " --copy" } else { "" };
            let added = run(at, format!("add disk-{image}{copy}")).succeeded().json();
            model.uuids.insert(image, image_of(&added));
            model.gain(at, image, Held::Available);
        }
        1..=6 => {
            let (how, stage) =
                if random.random_bool(0.6) { (Held::Staged, " --stage") } else { (Held::Available, "") };
            let (to, uuid) =
                (if action == 1 { at } else { random.random_range(0..DAEMONS) }, &model.uuids[&image]);
            let line = if to == at {
                format!("pull {uuid}{stage}")
            } else {
                format!("push {uuid} --to {}{stage}", SITES[to])
            };
            let outcome = run(at, line);
            if !model.held.contains_key(&(at, image))
                && model.lacking(image, |site| site < DAEMONS || site == to) > 0
            {
                return drop(outcome.failed(Kind::Unreachable));
            }
            let missing = bytes(&outcome.succeeded().json(), "missing");
            assert_eq!(missing, model.lacking(image, |site| site == to) * BLOCK);
            model.gain(to, image, how);
        }
        7 => {
            let outcome = run(at, format!("reconstitute {}", model.uuids[&image]));
            if model.status(at, image) == "absent" {
                return drop(outcome.failed(Kind::NotFound));
            }
            outcome.succeeded();
            model.gain(at, image, Held::Available);
        }
        _ => {
            let (at, image) = *model.held.keys().nth(random.random_range(0..model.held.len())).unwrap();
            run(at, format!("remove {}", model.uuids[&image])).succeeded();
            model.held.remove(&(at, image));
        }
    }
}

fn compare(model: &Model, fleet: &Fleet, sites: &[Site]) {
    let known = model.known();
    assert_eq!(
        fleet.matrix(),
        naive_matrix(known.iter().map(|image| (&model.uuids[image], &model.labels[*image])))
    );
    let listed = agent(&fleet.site("watcher"), "list").json();
    assert_eq!(list(&listed["images"]).len(), known.len());
    for image in known {
        let (uuid, content) = (&model.uuids[&image], disk::blocks(model.labels[image].clone()));
        let shown = list(&listed["images"]).iter().find(|shown| shown["image"] == *uuid).unwrap();
        for (site, name) in SITES.into_iter().enumerate() {
            let (presence, expected) = (&shown["sites"][name], model.status(site, image));
            assert_eq!(presence["status"].as_str().unwrap_or("absent"), expected, "{uuid} at {name}");
            assert_eq!(presence["staged"] == true, model.held.get(&(site, image)) == Some(&Held::Staged));
            match expected {
                "available" => disk::assert_holds(&delivered(shown, name), &content),
                "reconstitutable" => assert!(streamed(&sites[site], uuid) == content, "{uuid} at {name}"),
                _ => {}
            }
        }
    }
}

#[test]
fn four_sites_do_as_the_model_does_and_end_empty() {
    follow_the_model(&Fleet::new());
}

#[test]
fn they_do_the_same_on_postgresql() {
    let database = Postgres::start();
    follow_the_model(&Fleet::with_options(&["--store", &database.url()]));
}

fn follow_the_model(fleet: &Fleet) {
    let setting = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let mut random = StdRng::seed_from_u64(setting("MODEL_SEED", 1));
    let [(paris, _paris), (tokyo, _tokyo)] = ["paris", "tokyo"].map(|name| fleet.served(name));
    let (sites, mut model) =
        ([fleet.production.clone(), paris, tokyo, fleet.dev.clone()], Model::new(&mut random));
    for (image, labels) in model.labels.iter().enumerate() {
        fleet.lab.disk(&format!("disk-{image}"), &disk::blocks(labels.clone()));
    }
    for _ in 0..setting("MODEL_STEPS", 36) {
        step(&mut model, &sites, &mut random);
        compare(&model, fleet, &sites);
    }
    while let Some(((site, image), _)) = model.held.pop_first() {
        sites[site].agent(["remove", &model.uuids[&image]]).succeeds();
        compare(&model, fleet, &sites);
    }
    wait_until("the libraries to be empty", || sites.iter().all(|site| contents(site).is_empty()));
    fleet.wait_until_reclaimed();
}
