//! Releases that differ meet safely. The test's client plays the other release: it says nothing unless it is told to.

use blockferry_integration::{BLOCK, Daemon, Lab, delivered, disk};
use blockferry_proto::{deliver_event::Event, route::Destination, *};
use serde_json::{Value, json};
use tonic::Status;

use super::{Client, client::Replies, new_library};

const OURS: &str = env!("CARGO_PKG_VERSION");

/// A tracker that knows one image, which only a runner holds.
struct Scene {
    tracker: Daemon,
    lab: Lab,
    image: String,
}

impl Scene {
    fn new() -> Self {
        let lab = crate::lab();
        let tracker = lab.tracker().start();
        let image = lab.site("dev", &tracker.url()).add(&lab.disk("web.img", &disk::noise(1, BLOCK)));
        Self { tracker, lab, image }
    }

    fn client(&self, hello: Option<&str>) -> Client {
        Client::plain(self.tracker.address()).saying(hello)
    }

    /// Plays a site's daemon.
    fn attend(&self, library: &Option<Library>, hello: Option<&str>) -> Replies<Job> {
        let heartbeat = Heartbeat { library: library.clone(), ..Heartbeat::default() };
        self.client(hello).open("Tracker/Attend", vec![heartbeat]).unwrap()
    }

    fn order(&self, hello: Option<&str>, route: Route, requires: &[&str]) -> Replies<DeliverEvent> {
        let requires = requires.iter().map(ToString::to_string).collect();
        let order = Some(Order { image: self.image.clone(), requires, ..Order::default() });
        let request = DeliverRequest { order, route: Some(route) };
        self.client(hello).start("Tracker/DeliverStrictly", futures::stream::iter([request])).unwrap()
    }

    fn sites(&self) -> Value {
        self.lab.site("desk", &self.tracker.url()).tracker(["sites"]).json()
    }

    fn version_of(&self, site: &str) -> Value {
        self.sites()["sites"].as_array().unwrap().iter().find(|row| row["site"] == site).unwrap()["version"]
            .clone()
    }
}

fn to(site: &str) -> Route {
    Route { caller: None, destination: Some(Destination::Site(site.into())), by_caller: false }
}

fn started(events: &mut Replies<DeliverEvent>) -> deliver_event::Started {
    let Some(Event::Started(started)) = events.read().unwrap().unwrap().event else {
        panic!("it did not start")
    };
    started
}

/// The next transfer that a daemon is told to receive, and what that requires.
fn next_order(jobs: &mut Replies<Job>) -> (String, Vec<String>) {
    loop {
        if let Some(job::Job::Receive(job)) = jobs.read().unwrap().unwrap().job {
            return (job.transfer, job.order.unwrap().requires);
        }
    }
}

#[track_caller]
fn assert_refused<T>(outcome: Result<T, Status>, who: &str, version: &str, feature: &str) {
    let status = outcome.err().expect("it is refused");
    let expected = format!("{who} runs Blockferry {version}, which lacks the feature {feature}");
    assert!(status.message().contains(&expected), "{status}");
}

#[test]
fn sites_shows_the_release_of_each_site_and_of_the_tracker() {
    let scene = Scene::new();
    let _real = scene.lab.site("paris", &scene.tracker.url()).daemon().start();
    let later = new_library("later");
    let _played = [scene.attend(&new_library("silent"), None), scene.attend(&later, Some("9.1.0 teleport"))];
    // A command of another release shares the daemon's library, and another is a runner.
    for library in [later, new_library("runner")] {
        let request = SyncRequest {
            library,
            inventory: Some(sync_request::Inventory::Digest(Vec::new())),
            ..SyncRequest::default()
        };
        scene.client(None).call::<SyncReply>("Tracker/Sync", request).unwrap();
    }
    let versions =
        ["production", "paris", "dev", "silent", "runner", "later"].map(|site| scene.version_of(site));
    assert_eq!(json!(versions), json!([OURS, OURS, OURS, "0.1.0", "0.1.0", "9.1.0"]));
    assert_eq!(scene.sites()["tracker_version"], OURS);
    let table = scene.lab.site("desk", &scene.tracker.url()).tracker(["sites"]).succeeds().text();
    assert!(
        table.lines().any(|line| line.starts_with("silent") && line.trim_end().ends_with("0.1.0")),
        "{table}"
    );
    assert!(table.contains(&format!("The tracker runs {OURS}.")), "{table}");
}

#[test]
fn an_order_is_refused_unless_the_tracker_and_the_destination_have_what_it_requires() {
    let scene = Scene::new();
    assert_refused(
        scene.order(None, to("production"), &["teleport"]).read(),
        "the tracker",
        OURS,
        "teleport",
    );
    let mut silent = scene.attend(&new_library("silent"), None);
    let mut partial = scene.attend(&new_library("partial"), Some("0.3.0 overlap"));
    assert_refused(scene.order(None, to("silent"), &["overlap"]).read(), "silent", "0.1.0", "overlap");
    assert_refused(
        scene.order(None, to("partial"), &["overlap", "span-names"]).read(),
        "partial",
        "0.3.0",
        "span-names",
    );

    // Neither was given the order that was refused.
    let plain = started(&mut scene.order(None, to("silent"), &[]));
    assert_eq!(next_order(&mut silent), (plain.transfer, Vec::new()));
    let strict = started(&mut scene.order(None, to("partial"), &["overlap"]));
    assert_eq!(next_order(&mut partial), (strict.transfer, vec!["overlap".into()]));

    // A command that receives by itself is the destination.
    let to_itself = Route {
        caller: new_library("laptop"),
        destination: Some(Destination::ToCaller(true)),
        by_caller: false,
    };
    assert_refused(scene.order(None, to_itself.clone(), &["overlap"]).read(), "laptop", "0.1.0", "overlap");
    started(&mut scene.order(Some("0.3.0 overlap"), to_itself, &["overlap"]));
}

#[test]
fn an_order_joins_only_a_transfer_that_requires_the_same() {
    let scene = Scene::new();
    let _daemon = scene.attend(&new_library("paris"), Some("0.3.0 overlap"));
    let orders = [&[][..], &["overlap"], &["overlap"]];
    assert_eq!(
        orders.map(|requires| started(&mut scene.order(None, to("paris"), requires)).joined),
        [false, false, true]
    );
}

#[test]
fn a_daemon_that_comes_back_as_the_first_release_is_not_given_the_order_again() {
    let (scene, library) = (Scene::new(), new_library("paris"));
    let mut before = scene.attend(&library, Some("0.3.0 overlap"));
    let strict = scene.order(None, to("paris"), &["overlap"]);
    assert_eq!(next_order(&mut before).1, ["overlap"]);
    drop(before);

    let mut after = scene.attend(&library, None);
    assert_refused(strict.read_all(), "paris", "0.1.0", "overlap");
    let plain = started(&mut scene.order(None, to("paris"), &[]));
    assert_eq!(next_order(&mut after), (plain.transfer, Vec::new()));
    assert_eq!(scene.version_of("paris"), "0.1.0");
}

#[test]
fn a_real_daemon_carries_out_an_order_whose_requirements_it_meets() {
    let scene = Scene::new();
    let dev = scene.lab.site("dev", &scene.tracker.url());
    let _source = dev.daemon().start();
    scene.order(None, to("production"), &["span-names", "overlap"]).read_all().unwrap();
    disk::assert_holds(
        &delivered(&dev.agent(["status", &scene.image]).json(), "production"),
        &disk::noise(1, BLOCK),
    );
}
