//! A transfer goes on from what has arrived, whichever end or link failed.

use std::path::PathBuf;

use blockferry_integration::{
    Daemon, Lab, Link, MIB, Process, Program, Relay, Site, args, delivered, disk, wait_until,
};
use blockferry_model::failure::Kind;
use serde_json::Value;

use super::{audit, bytes, image_of, production};
use crate::lab;

const SENT_TWICE_AT_MOST: u64 = 32_000_000;
/// So large that starting over, a tenth before the end, would send more than that twice.
const LARGE: usize = 36 * MIB;
const SMALL: usize = 4 * MIB;

/// A disk at `dev`, whose only way to the tracker is a relay.
struct Route {
    tracker: Daemon,
    relay: Relay,
    dev: Site,
    source: PathBuf,
    size: u64,
    lab: Lab,
}

impl Route {
    fn new(size: usize, serve_options: &[&str]) -> Self {
        let lab = lab();
        let tracker = lab.tracker().args(serve_options).start();
        let relay = Relay::new(tracker.address(), Link::default());
        let (dev, source) = (lab.site("dev", &relay.url()), lab.disk("web.img", &disk::noise(1, size)));
        Self { tracker, relay, dev, source, size: size as u64, lab }
    }

    fn push(&self, options: &[&str]) -> Program {
        self.dev.agent(args!["push", self.source, "--json"]).args(options)
    }

    /// Starts a transfer, and holds it a tenth before its end.
    fn hold(&self, command: &Program) -> Process {
        self.relay.go_silent_after(self.size / 10 * 9);
        let mut running = command.spawn();
        wait_until("most of the disk to be sent", || {
            assert!(running.is_running(), "{}", running.wait());
            !self.relay.is_armed()
        });
        running
    }

    /// Lets new connections through, and loses what was held.
    fn reconnect(&self) {
        self.relay.cut();
        self.relay.restore();
    }

    /// The same command again, which dies if it reads the whole file again.
    fn push_without_scan(&self, options: &[&str]) -> Value {
        self.push(options).faults("scan.done=return(crash)").succeeds().json()
    }

    #[track_caller]
    fn assert_resumed(&self, result: &Value, site: &str) {
        disk::assert_same(&self.source, &delivered(result, site));
        let twice = self.relay.traffic().total() - self.size;
        println!("{twice} bytes were sent twice");
        assert!(twice <= SENT_TWICE_AT_MOST, "{twice} bytes were sent twice");
    }
}

#[test]
fn a_killed_sender_goes_on_with_no_new_scan() {
    let route = Route::new(LARGE, &[]);
    route.hold(&route.push(&[])).kill();
    route.reconnect();
    let pushed = route.push_without_scan(&[]);
    route.assert_resumed(&pushed, "production");
    assert!(bytes(&pushed, "resumed") > 0);
}

#[test]
fn a_killed_stage_goes_on_from_its_cluster_image() {
    let route = Route::new(LARGE, &[]);
    route.hold(&route.push(&["--stage"])).kill();
    route.reconnect();
    let image = image_of(&route.push_without_scan(&["--stage"]));
    let built = production(&route.lab, &route.tracker).agent(["reconstitute", &image]).json();
    route.assert_resumed(&built, "production");
}

#[test]
fn a_push_rides_out_a_cut() {
    let route = Route::new(LARGE, &[]);
    let mut push = route.hold(&route.push(&[]));
    route.relay.go_down();
    wait_until("the cut to be noticed", || push.log().contains("trying again"));
    route.relay.restore();
    route.assert_resumed(&push.wait().succeeded().json(), "production");
}

#[test]
fn a_push_rides_out_a_killed_tracker() {
    let mut route = Route::new(LARGE, &[]);
    let mut push = route.hold(&route.push(&[]));
    route.tracker.kill();
    route.reconnect();
    wait_until("the loss to be noticed", || push.log().contains("trying again"));
    route.tracker.restart();
    route.assert_resumed(&push.wait().succeeded().json(), "production");
}

#[test]
fn a_push_rides_out_a_receiver_that_is_killed_with_its_disk_far_behind() {
    let mut route = Route::new(LARGE + 12 * MIB, &[]);
    let setup = route.lab.site("paris", &route.tracker.url()).daemon();
    route.relay = Relay::new(setup.address(), Link::default());
    route.dev = route.lab.site("dev", &route.tracker.url());
    let mut paris = setup.args(["--advertise", &route.relay.url()]).start();

    let stuck = route.lab.path("stuck");
    paris.restart_with(|daemon| {
        daemon.faults(&format!("target.write=3*off->return(hold:{})", stuck.display()))
    });
    let mut push = route.push(&["--to", "paris"]).spawn();
    wait_until("all to be sent that the receiver will take", || {
        let before = route.relay.traffic().total();
        std::thread::sleep(std::time::Duration::from_millis(500));
        stuck.exists() && route.relay.traffic().total() - before < 1000
    });
    paris.restart();
    route.assert_resumed(&push.wait().succeeded().json(), "paris");
}

fn a_push_waits_for_a_receiver_that_died_before_anything_arrived() {
    let route = Route::new(SMALL, &[]);
    let mut paris = route.lab.site("paris", &route.tracker.url()).daemon().start();
    paris.restart_with(|daemon| daemon.faults("target.write=return(crash)"));
    let mut push = route.push(&["--to", "paris"]).spawn();
    wait_until("the transfer to lapse", || push.log().contains("trying again") || !push.is_running());
    // Long enough for the next try to find the site offline.
    std::thread::sleep(std::time::Duration::from_secs(2));
    paris.restart();
    disk::assert_same(&route.source, &delivered(&push.wait().succeeded().json(), "paris"));
}

#[test]
fn a_killed_pull_goes_on() {
    let route = Route::new(LARGE, &[]);
    let image = production(&route.lab, &route.tracker).add(&route.source);
    let pull = route.dev.agent(["pull", &image, "--json"]);
    route.hold(&pull).kill();
    route.reconnect();
    route.assert_resumed(&pull.succeeds().json(), "dev");
}

fn a_silent_link_is_noticed_and_ridden_out() {
    let route = Route::new(SMALL, &[]);
    let mut push = route.hold(&route.push(&[]));
    let silent_since = std::time::Instant::now();
    wait_until("the silence to be noticed", || push.log().contains("trying again"));
    println!("noticed after {:?}", silent_since.elapsed());
    route.relay.restore();
    route.assert_resumed(&push.wait().succeeded().json(), "production");
}

#[test]
fn a_push_gives_up_when_its_time_to_retry_is_over() {
    let route = Route::new(SMALL, &[]);
    let mut push = route.hold(&route.push(&["--retry-for", "1s"]));
    route.relay.go_down();
    push.wait().failed(Kind::Interrupted).saying("trying again for up to 1s");
}

#[test]
fn ctrl_c_stops_a_stalled_push_and_says_how_to_go_on() {
    let route = Route::new(SMALL, &[]);
    let stopped = route.hold(&route.push(&[])).interrupt();
    let stopped = stopped.failed(Kind::Interrupted).saying("run the same command again");
    assert!(!stopped.stderr.contains("trying again"), "it waited for the link: {stopped}");
    route.reconnect();
    route.assert_resumed(&route.push_without_scan(&[]), "production");
}

#[test]
fn what_an_abandoned_transfer_brought_is_freed() {
    for options in [&[][..], &["--stage"]] {
        let route = Route::new(SMALL, &["--keep-partial", "1s"]);
        let library = route.tracker.directory().join("library");
        let mut push = route.hold(&route.push(options));
        assert_ne!(audit::leftovers(&library), [] as [PathBuf; 0]);
        push.kill();
        route.reconnect();
        wait_until("the space to be freed", || audit::leftovers(&library).is_empty());
    }
}

fn the_leases_of_an_abandoned_transfer_lapse() {
    let route = Route::new(SMALL, &[]);
    let production = production(&route.lab, &route.tracker);
    let image = production.add(&route.source);
    let mut pull = route.hold(&route.dev.agent(["pull", &image]));
    production.agent(["remove", &image, "--retry-for", "0s"]).fails(Kind::Interrupted).saying("transfer");
    pull.kill();
    route.reconnect();
    production.agent(["remove", &image]).succeeds();
    assert_eq!(production.agent(["list"]).json()["images"], serde_json::json!([]));
}

/// These spend their time waiting for a timeout, so they wait side by side.
#[test]
fn what_only_a_timeout_reveals_is_dealt_with() {
    std::thread::scope(|scope| {
        scope.spawn(a_silent_link_is_noticed_and_ridden_out);
        scope.spawn(a_push_waits_for_a_receiver_that_died_before_anything_arrived);
        scope.spawn(the_leases_of_an_abandoned_transfer_lapse);
    });
}

#[test]
fn a_cut_while_the_link_is_being_dialled_is_ridden_out() {
    let route = Route::new(SMALL, &[]);
    let setup = route.lab.site("paris", &route.tracker.url()).daemon();
    let relay = Relay::new(setup.address(), Link::default());
    let _paris = setup.args(["--advertise", &relay.url()]).start();
    relay.cut_after(10);
    let pushed = route.push(&["--to", "paris"]).succeeds().json();
    disk::assert_same(&route.source, &delivered(&pushed, "paris"));

    relay.cut_after(10);
    let pulled = route.lab.site("edge", &route.tracker.url()).agent(["pull", &image_of(&pushed)]).json();
    disk::assert_same(&route.source, &delivered(&pulled, "edge"));
    assert!(!relay.is_armed());
}
