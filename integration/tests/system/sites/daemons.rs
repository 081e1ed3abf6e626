//! Sites that run `agent serve`, whether or not they can be dialled.

use blockferry_integration::{BLOCK, Daemon, Port, Site, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::Value;

use crate::fleet::{Fleet, agent, bytes, list};

/// A site that cannot be dialled. It advertises `none`, or an address that leads nowhere.
fn behind_nat(fleet: &Fleet, name: &str, advertised: &str) -> (Site, Daemon) {
    let site = fleet.site(name);
    let daemon = site.daemon().args(["--advertise", advertised]).start();
    (site, daemon)
}

fn summary(fleet: &Fleet, site: &str) -> Value {
    let sites = fleet.dev.tracker(["sites"]).json();
    list(&sites["sites"]).iter().find(|row| row["site"] == site).unwrap().clone()
}

#[test]
fn a_daemon_is_listed_while_it_lives_and_stops_cleanly() {
    let mut fleet = Fleet::new();
    let (_, mut daemon) = fleet.served("paris");
    fleet.build("web.img", &disk::blocks(1..=25));
    agent(&fleet.dev, "push web --to paris").succeeds();
    let paris = summary(&fleet, "paris");
    assert_eq!(
        [&paris["live"], &paris["images"], &paris["data"]],
        [&Value::from(true), &1.into(), &102_400.into()]
    );
    assert_eq!(summary(&fleet, "dev")["daemon"], false);
    let shown = fleet.dev.tracker(["sites"]).succeeds().text();
    assert!(shown.lines().any(|line| line.starts_with("paris") && line.contains("102.4 kB")), "{shown}");

    daemon.terminate().succeeded();
    wait_until("paris to be offline", || summary(&fleet, "paris")["live"] == false);
    daemon.restart();
    assert_eq!(summary(&fleet, "paris")["live"], true);
    fleet.tracker.terminate().succeeded();
}

#[test]
fn one_push_goes_to_several_sites() {
    let fleet = Fleet::new();
    let _daemons = ["paris", "tokyo"].map(|name| fleet.served(name));
    fleet.build("web-1.img", &disk::blocks(1..80));
    agent(&fleet.dev, "push web-1 --to paris").succeeds();
    let source = fleet.lab.disk("web-2.img", &disk::blocks(1..100));
    let pushed = agent(&fleet.dev, "push web-2.img --to paris --to tokyo --to paris").json();
    ["paris", "tokyo"].iter().for_each(|site| disk::assert_same(&source, &delivered(&pushed, site)));
    assert_eq!(bytes(&pushed, "missing"), (20 + 99) * BLOCK);
    assert_eq!(fleet.dev.status("web-2", "production"), "absent");
}

#[test]
fn a_machine_with_no_library_has_the_holders_send() {
    let fleet = Fleet::new();
    let _paris = fleet.served("paris");
    let (promoter, content) = (fleet.site("promoter"), disk::blocks(1..100));
    fleet.build("web.img", &content);
    agent(&promoter, "push web --to paris").fails(Kind::Unreachable).saying("run `agent serve` at dev");

    fleet.dev.push("web");
    let pushed = agent(&promoter, "push web --to paris").json();
    disk::assert_holds(&delivered(&pushed, "paris"), &content);
    assert!((content.len()..content.len() + 30_000).contains(&bytes(&pushed, "wire")), "{pushed}");
    assert!(!promoter.library().exists());
}

#[test]
fn a_site_behind_nat_is_a_source_and_a_destination() {
    let (fleet, nowhere) = (Fleet::new(), Port::reserve());
    let (home, _daemon) = behind_nat(&fleet, "home", &nowhere.url());
    let (promoter, outward, inward) = (fleet.site("promoter"), disk::blocks(1..50), disk::blocks(100..150));
    home.add(&fleet.lab.disk("outward.img", &outward));
    disk::assert_holds(&delivered(&promoter.push("outward"), "production"), &outward);
    fleet.release("inward.img", &inward);
    disk::assert_holds(&delivered(&agent(&promoter, "push inward --to home").json(), "home"), &inward);
}

#[test]
fn a_site_that_has_the_image_is_a_better_source_than_a_runner_that_would_need_a_relay() {
    let fleet = Fleet::new();
    let _branch = behind_nat(&fleet, "branch", "none");
    let content = disk::blocks(1..50);
    fleet.release("web.img", &content);
    assert_eq!(agent(&fleet.dev, "push web --to branch --dry-run").json()["plan"][0]["from"], "production");
    disk::assert_holds(&delivered(&agent(&fleet.dev, "push web --to branch").json(), "branch"), &content);
}
