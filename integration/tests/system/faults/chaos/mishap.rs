//! What goes wrong in a round, which failures it excuses, and what an operator does about it.

use std::{fs, os::unix::process::ExitStatusExt, thread, time::Duration};

use blockferry_integration::{Outcome, Process, disk, wait_until};
use blockferry_model::failure::Kind;
use rand::{RngExt, rngs::StdRng, seq::IteratorRandom};

use super::{
    Transfer,
    promises::Promises,
    sites::{Place, Sites},
};
use crate::faults::{audit, rot::rot};

#[derive(Debug)]
pub(super) enum Mishap {
    KillCommand(usize),
    KillTracker,
    KillParis,
    Cut { relay: usize, down_for: Duration },
    Spoil { place: Place, image: String, offset: u64, how: Damage },
    FullDisk { place: Place, spare: u64 },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Damage {
    Rot,
    Overwrite,
    Delete,
}

impl Mishap {
    pub(super) fn choose(
        random: &mut StdRng,
        sites: &Sites,
        promises: &Promises,
        transfers: &[Transfer],
    ) -> Self {
        let index = random.random_range(0..transfers.len());
        let Transfer { from, to, .. } = transfers[index];
        let place = if random.random_ratio(1, 4) { from } else { to };
        let files = promises.at(place).filter(|image| !promises.is_staged(place, image));
        match (random.random_range(0..12), files.choose(random)) {
            (0, _) => Self::KillTracker,
            (1, _) => Self::KillParis,
            (2..4, _) => Self::KillCommand(index),
            (4..7, Some(image)) => Self::Spoil {
                place,
                image: image.clone(),
                offset: random.random_range(0..promises.disks[image].len() as u64),
                how: [Damage::Rot, Damage::Rot, Damage::Overwrite, Damage::Delete][random.random_range(0..4)],
            },
            (7..9, _) if !sites.mounts.is_empty() => {
                Self::FullDisk { place, spare: random.random_range(0..2) << 18 }
            }
            _ => Self::Cut {
                relay: random.random_range(0..sites.relays.len()),
                down_for: Duration::from_millis(random.random_range(0..300)),
            },
        }
    }

    pub(super) fn name(&self) -> &'static str {
        match self {
            Self::KillCommand(_) => "kills of a command",
            Self::KillTracker => "kills of the tracker",
            Self::KillParis => "kills of a daemon",
            Self::Cut { .. } => "links cut",
            Self::Spoil { how: Damage::Rot, .. } => "files rotted",
            Self::Spoil { how: Damage::Overwrite, .. } => "files overwritten",
            Self::Spoil { how: Damage::Delete, .. } => "files deleted",
            Self::FullDisk { .. } => "disks filled",
        }
    }

    /// Rot is there before the round begins.
    pub(super) fn came_first(&self) -> bool {
        matches!(self, Self::Spoil { how: Damage::Rot, .. })
    }

    pub(super) fn prepare(&self, sites: &Sites) {
        if let Self::Spoil { place, image, offset, how: Damage::Rot } = self {
            rot(sites.at(*place).library(), image, *offset);
        }
    }

    pub(super) fn strike(&self, sites: &mut Sites, commands: &mut [Process]) {
        match self {
            Self::KillCommand(index) => drop(commands[*index].kill()),
            Self::KillTracker | Self::KillParis => {
                let daemon =
                    if matches!(self, Self::KillParis) { &mut sites.paris } else { &mut sites.tracker };
                let ended = daemon.kill();
                assert!(ended.status.signal() == Some(9) && !ended.stderr.contains("panicked"), "{ended}");
                daemon.restart();
            }
            Self::Cut { relay, down_for } => {
                sites.relays[*relay].go_down();
                thread::sleep(*down_for);
                sites.relays[*relay].restore();
            }
            Self::Spoil { place, image, offset, how } => {
                let file = sites.at(*place).library().join(format!("images/{image}.img"));
                match how {
                    Damage::Rot => {}
                    Damage::Overwrite => disk::patch(&file, *offset, b"a guest wrote this"),
                    Damage::Delete => fs::remove_file(file).unwrap(),
                }
            }
            Self::FullDisk { place, spare } => sites.mounts[*place as usize].fill(*spare),
        }
    }

    /// Why a command was right to fail, if it was. One that had begun must ride out kills and cuts.
    pub(super) fn excuse(&self, outcome: &Outcome) -> Option<&'static str> {
        let ended = |kind: Kind| outcome.status.code() == Some(kind.exit_code().into());
        let never_began = ended(Kind::Interrupted) && !outcome.stderr.contains("trying again");
        match self {
            Self::KillCommand(_) if outcome.status.signal() == Some(9) => {
                Some("run again after being killed")
            }
            Self::FullDisk { .. } if outcome.stderr.contains("make room") => {
                Some("run again after making room")
            }
            Self::Spoil { .. }
                if ended(Kind::Verification) || ended(Kind::NotFound) || ended(Kind::Unreachable) =>
            {
                Some("run again for want of a sound source")
            }
            Self::KillTracker | Self::KillParis | Self::Cut { .. } if never_began => {
                Some("run again since the other end was away at the start")
            }
            _ => None,
        }
    }

    /// Returns how many holdings are gone: a damaged file, and staged images that the damage reached.
    pub(super) fn mend(&self, sites: &Sites, promises: &mut Promises) -> u64 {
        match self {
            Self::FullDisk { place, .. } => sites.mounts[*place as usize].make_room(),
            Self::Spoil { place, image, .. } => return withdraw(sites, *place, image, promises),
            // So that the next round's failures are its own.
            _ => wait_until("paris to be live", || {
                let listed = sites.at(Place::Production).tracker(["sites"]).json();
                listed["sites"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .any(|site| site["site"] == "paris" && site["live"] == true)
            }),
        }
        0
    }
}

fn withdraw(sites: &Sites, place: Place, damaged: &str, promises: &mut Promises) -> u64 {
    let site = sites.at(place);
    let records = audit::records(site.library());
    site.agent(["verify"]).fails(Kind::Verification);
    let held = audit::held(site, place.name());
    assert!(!held.contains_key(damaged), "the damage to {damaged} went unnoticed");
    let lost = Vec::from_iter(promises.at(place).filter(|image| !held.contains_key(*image)).cloned());
    for image in &lost {
        let rested_on_it = records[image]["staging"]["needs"].to_string().contains(damaged);
        assert!(image == damaged || rested_on_it, "{image} was lost at {place:?}");
        promises.release(place, image);
        let removal = site.agent(["remove", image]).run();
        assert!(
            removal.status.success() || removal.status.code() == Some(Kind::NotFound.exit_code().into()),
            "{removal}"
        );
    }
    lost.len() as u64
}
