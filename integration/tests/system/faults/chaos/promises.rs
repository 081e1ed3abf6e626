//! What the sites have said that they hold, and the checks that they do.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_integration::{Process, disk, wait_until};
use blockferry_model::failure::Kind;

use super::sites::{Place, Sites};
use crate::faults::audit::{self, Disks};

#[derive(Default)]
pub(super) struct Promises {
    pub(super) disks: Disks,
    /// Whether each is only staged.
    held: BTreeMap<(Place, String), bool>,
    /// Holdings that are no longer wanted, and may still be there.
    unwanted: BTreeSet<(Place, String)>,
}

pub(super) type Removals = Vec<((Place, String), Process)>;

impl Promises {
    pub(super) fn make(&mut self, place: Place, image: &str, staged: bool) {
        self.held.insert((place, image.into()), staged);
    }

    pub(super) fn has(&self, place: Place, image: &str) -> bool {
        self.held.contains_key(&(place, image.into()))
    }

    pub(super) fn is_staged(&self, place: Place, image: &str) -> bool {
        self.held.get(&(place, image.into())) == Some(&true)
    }

    pub(super) fn lacks_file(&self, place: Place, image: &str) -> bool {
        !self.has(place, image) || self.is_staged(place, image)
    }

    pub(super) fn at(&self, place: Place) -> impl Iterator<Item = &String> {
        self.held.keys().filter(move |(at, _)| *at == place).map(|(_, image)| image)
    }

    pub(super) fn release(&mut self, place: Place, image: &str) {
        self.held.remove(&(place, image.into()));
    }

    pub(super) fn retire(&mut self, image: &str) {
        self.unwanted
            .extend(self.held.extract_if(.., |(_, held), _| held == image).map(|(holding, _)| holding));
    }

    pub(super) fn start_removals(&self, sites: &Sites) -> Removals {
        let start = |(place, image): &(Place, String)| {
            sites.at(*place).agent(["remove", image, "--retry-for", "1s"]).spawn()
        };
        self.unwanted.iter().map(|holding| (holding.clone(), start(holding))).collect()
    }

    /// One that a lease or the mishap has held up is tried again with the next.
    pub(super) fn finish_removals(&mut self, removals: Removals) {
        for (holding, mut removal) in removals {
            let outcome = removal.wait();
            let ended = |kind: Kind| outcome.status.code() == Some(kind.exit_code().into());
            let was_gone =
                ended(Kind::NotFound) && outcome.stderr.contains(&format!("does not hold {}", holding.1));
            if outcome.status.success() || was_gone {
                self.unwanted.remove(&holding);
            } else {
                assert!(
                    [Kind::Interrupted, Kind::Conflict, Kind::Verification].into_iter().any(ended),
                    "{outcome}"
                );
            }
        }
    }

    /// Every file that was promised is there and right, and so is whatever else has an image's name.
    pub(super) fn assert_files(&self, sites: &Sites) {
        for ((place, image), _) in self.held.iter().filter(|(_, staged)| !**staged) {
            disk::assert_holds(
                &sites.at(*place).library().join(format!("images/{image}.img")),
                &self.disks[image],
            );
        }
        Place::ALL
            .into_iter()
            .for_each(|place| audit::assert_no_wrong_file(sites.at(place).library(), &self.disks));
    }

    /// The catalog, the records and the files have what was promised, and nothing else.
    pub(super) fn audit(&mut self, sites: &Sites) {
        wait_until("the removals", || {
            self.finish_removals(self.start_removals(sites));
            self.unwanted.is_empty()
        });
        for place in Place::ALL {
            audit::assert_in_order(sites.at(place), place.name(), &self.disks);
            let held = audit::held(sites.at(place), place.name()).into_iter();
            let found = Vec::from_iter(held.map(|(image, presence)| (image, presence["staged"] == true)));
            let promised = self.at(place).map(|image| (image.clone(), self.is_staged(place, image)));
            assert_eq!(found, Vec::from_iter(promised), "at {place:?}");
        }
        for daemon in [&sites.tracker, &sites.paris] {
            assert!(!daemon.log().contains("panicked"), "a daemon panicked");
        }
    }
}
