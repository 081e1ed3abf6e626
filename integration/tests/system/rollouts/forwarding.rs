//! Sites that pass a patch on while it is still arriving.

use blockferry_integration::{Link, MIB, Process, Switchboard, WiredSite, disk, wait_until};

use crate::fleet::{Fleet, agent, files_in};

const SIZE: usize = 6 * MIB;

/// A roll-out to six sites, which is held up while the origin's two patches are on their way.
struct Spread {
    rollout: Process,
    origin: WiredSite,
    edges: Vec<WiredSite>,
    _board: Switchboard,
    fleet: Fleet,
}

/// Who has the release before.
#[derive(PartialEq)]
enum Earlier {
    Nobody,
    Edges,
    All,
}

impl Spread {
    fn begin(earlier: Earlier) -> Self {
        let (fleet, board) = (Fleet::new(), Switchboard::start());
        let serve = |name: &str| board.connect(fleet.site(name).daemon(), &fleet.tracker, Link::default());
        let (origin, edges) =
            (serve("origin"), Vec::from_iter((0..6).map(|number| serve(&format!("edge-{number}")))));
        let mut release = disk::noise(1, SIZE);
        if earlier != Earlier::Nobody {
            let old = disk::noise(0, SIZE / 8);
            let file = fleet.lab.disk("v0", &old);
            (0..6).for_each(|number| drop(fleet.site(&format!("edge-{number}")).add(&file)));
            if earlier == Earlier::All {
                fleet.site("origin").add(&file);
            }
            release.splice(..0, disk::edited(2, &old));
        }
        fleet.site("origin").add(&fleet.lab.disk("v1", &release));
        origin.link.trickle_after(SIZE as u64);
        let rollout = agent(&fleet.dev, "rollout web:stable v1 --wave edge-*").spawn();
        wait_until("the origin's link to slow down", || !origin.link.is_armed());
        Self { rollout, origin, edges, _board: board, fleet }
    }

    fn finish(&mut self) {
        self.origin.link.restore();
        self.rollout.wait().succeeded();
        for number in 0..6 {
            disk::assert_same(
                &self.fleet.lab.path("v1"),
                &self.fleet.lab.path(format!("edge-{number}/tags/web:stable")),
            );
        }
    }
}

#[test]
fn sites_get_a_first_release_from_those_that_are_still_receiving_it() {
    flows_on(Spread::begin(Earlier::Nobody));
}

#[test]
fn sites_get_a_patch_from_those_that_are_still_receiving_it() {
    flows_on(Spread::begin(Earlier::All));
}

#[test]
fn sites_wait_for_a_smaller_patch_where_the_origin_lacks_the_release_before() {
    let mut spread = Spread::begin(Earlier::Edges);
    spread.finish();
    assert!(spread.origin.link.traffic().down < SIZE as u64 * 33 / 10);
    assert!(spread.edges.iter().all(|edge| !edge.daemon.log().contains("failed")));
}

fn flows_on(mut spread: Spread) {
    let has_had = |edge: &&WiredSite| edge.link.traffic().up > MIB as u64;
    wait_until("it to flow on", || spread.edges.iter().filter(has_had).count() >= 3);
    spread.finish();
    assert!(spread.origin.link.traffic().down < SIZE as u64 * 21 / 10);
    assert!(spread.edges.iter().all(|edge| edge.link.traffic().up < SIZE as u64 * 11 / 10));
    assert!(spread.edges.iter().all(|edge| !edge.daemon.log().contains("failed")));
}

#[test]
fn those_behind_a_site_that_dies_are_given_other_senders() {
    let mut spread = Spread::begin(Earlier::Nobody);
    let forwards = |edge: &WiredSite| edge.daemon.log().contains("forwarding");
    wait_until("a site to forward", || spread.edges.iter().any(forwards));
    let dead = spread.edges.iter().position(forwards).unwrap();
    spread.edges[dead].daemon.kill();
    spread.origin.link.restore();
    let has_it = |number| !files_in(&spread.fleet.site(&format!("edge-{number}")), "images").is_empty();
    wait_until("the others to have it", || (0..6).all(|number| number == dead || has_it(number)));
    spread.edges[dead].daemon.restart();
    spread.finish();
}
