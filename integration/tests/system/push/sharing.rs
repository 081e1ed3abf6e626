//! Transfers to one site share the blocks that are on their way.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use blockferry_integration::{Link, MIB, Process, Program, Relay, args, delivered, disk, wait_until};

use crate::fleet::{Fleet, list};

const DISKS: usize = 20;
/// After so long a push is right to stop waiting for another, so a run that a busy machine made longer shows nothing.
const PATIENCE_FOR_ANOTHER: Duration = Duration::from_secs(45);

#[derive(Clone, Copy)]
enum Senders {
    /// One library has all the disks.
    One,
    /// Each disk is in a library of its own, as on a CI runner.
    Many,
    /// The same, and the tracker has yet to hear of it. It is pushed with this effort.
    Unannounced(&'static str),
}

/// An empty site, and the push of each disk to it, through a relay that counts.
struct Pushes {
    commands: Vec<Program>,
    relay: Relay,
    fleet: Fleet,
}

impl Pushes {
    fn of(disks: &[Vec<u8>], senders: Senders) -> Self {
        let fleet = Fleet::new();
        let relay = Relay::new(fleet.tracker.address(), Link::default());
        let push = |(number, bytes): (usize, &Vec<u8>)| {
            let name = match senders {
                Senders::One => "ci".into(),
                Senders::Many | Senders::Unannounced(_) => format!("ci-{number}"),
            };
            let file = fleet.lab.disk(&format!("{number}.img"), bytes);
            let push = fleet.lab.site(&name, &relay.url()).agent(["push", "--json"]);
            match senders {
                Senders::Unannounced(effort) => push.args(args![file, "--effort", effort]),
                _ => push.args([fleet.site(&name).add(&file)]),
            }
        };
        Self { commands: disks.iter().enumerate().map(push).collect(), relay, fleet }
    }

    fn in_turn(&self) -> Vec<PathBuf> {
        self.commands.iter().map(|push| delivered(&push.succeeds().json(), "production")).collect()
    }

    /// No source sends a block until all the transfers have begun, however slowly the commands start.
    fn at_once(&self) -> Vec<PathBuf> {
        let gates = Vec::from_iter((0..DISKS).map(|number| self.fleet.lab.path(format!("held-{number}"))));
        let start = |(push, gate): (&Program, &PathBuf)| {
            push.clone().faults(&format!("send.blocks=1*return(hold:{})", gate.display())).spawn()
        };
        let mut running: Vec<_> = self.commands.iter().zip(&gates).map(start).collect();
        wait_until("all the transfers to begin", || {
            let listed = self.fleet.dev.agent(["list"]).json();
            let images = list(&listed["images"]).iter();
            images.filter(|image| image["sites"]["production"]["status"] == "in-progress").count() == DISKS
        });
        wait_until("the pushes to end", || {
            gates.iter().filter(|gate| gate.exists()).for_each(|gate| fs::remove_file(gate).unwrap());
            !running.iter_mut().any(Process::is_running)
        });
        running.iter_mut().map(|push| delivered(&push.wait().succeeded().json(), "production")).collect()
    }
}

#[track_caller]
fn assert_shared(family: impl Iterator<Item = Vec<u8>>, senders: Senders) {
    let disks = Vec::from_iter(family.take(DISKS));
    let cost = |run: fn(&Pushes) -> Vec<PathBuf>| {
        let (pushes, start) = (Pushes::of(&disks, senders), Instant::now());
        run(&pushes).iter().zip(&disks).for_each(|(file, bytes)| disk::assert_holds(file, bytes));
        (pushes.relay.traffic().total(), start.elapsed())
    };
    let (in_turn, (mut at_once, took)) = (cost(Pushes::in_turn).0, cost(Pushes::at_once));
    if 2 * at_once > 3 * in_turn && took > PATIENCE_FOR_ANOTHER {
        at_once = cost(Pushes::at_once).0;
    }
    assert!(2 * at_once <= 3 * in_turn, "at once they cost {at_once} bytes, and in turn {in_turn}");
}

#[test]
fn disks_with_a_common_base_cost_little_more_at_once_than_in_turn() {
    assert_shared(disk::scattered(2 * MIB, 8), Senders::Many);
}

#[test]
fn a_chain_of_releases_costs_little_more_at_once_than_in_turn() {
    assert_shared(disk::chain(2 * MIB, 16), Senders::One);
}

#[test]
fn drafts_share_their_base_too() {
    for effort in ["auto", "smallest"] {
        assert_shared(disk::scattered(3 * MIB, 12), Senders::Unannounced(effort));
    }
}
