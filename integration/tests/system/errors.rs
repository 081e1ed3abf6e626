//! Mistakes get an exit code of their kind, and a message that says what to do.

mod tracker;

use std::{collections::HashMap, fs};

use blockferry_integration::{BLOCK, Link, MIB, Port, Program, Relay, args, disk};
use blockferry_model::failure::Kind;

use crate::{
    fleet::{Fleet, agent, contents},
    lab,
};

#[test]
fn no_tracker_at_that_address() {
    let (lab, port) = (lab(), Port::reserve());
    let site = lab.site("dev", &port.url());
    lab.disk("web.img", &disk::noise(1, BLOCK));
    let agents = ["add web.img", "push web.img", "push web", "pull web", "status web", "list", "tag a web"];
    let trackers = ["matrix", "sites", "history"].map(|command| site.tracker([command]));
    for command in agents.map(|line| agent(&site, line)).into_iter().chain(trackers) {
        command.fails(Kind::Interrupted).saying(&port.address().to_string()).saying("tracker serve");
    }
}

#[test]
fn the_web_pages_port_is_not_the_trackers() {
    let (lab, port) = (lab(), Port::reserve());
    let _tracker = lab.tracker().args(["--http".into(), port.address().to_string()]).start();
    agent(&lab.site("dev", &port.url()), "list").fails(Kind::Other).saying("not that of --http");
}

#[test]
fn no_such_file_or_image() {
    let fleet = Fleet::new();
    agent(&fleet.dev, "add nothing.img").fails(Kind::NotFound).saying("nothing.img");
    agent(&fleet.dev, "push out/nothing.img").fails(Kind::NotFound).saying("out/nothing.img");
    let commands = ["push", "pull", "status", "reconstitute", "remove", "verify", "pin", "tag web:stable"];
    for command in commands {
        agent(&fleet.dev, &format!("{command} nothing"))
            .fails(Kind::NotFound)
            .saying("nothing")
            .saying("agent list");
        let uuid = "3f2a9c1e-0000-8000-8000-000000000000";
        agent(&fleet.dev, &format!("{command} {uuid}")).fails(Kind::NotFound).saying(uuid);
    }
    let failure = agent(&fleet.dev, "status nothing --json").fails(Kind::NotFound).json();
    assert_eq!(failure["error"]["kind"], "not-found");
}

#[test]
fn a_directory_is_not_a_disk() {
    let fleet = Fleet::new();
    fs::create_dir(fleet.lab.path("out")).unwrap();
    agent(&fleet.dev, "add out").fails(Kind::Usage).saying("out is a directory");
    agent(&fleet.dev, "push out").fails(Kind::Usage).saying("is a directory");
}

/// Packer leaves `web/web.img`, for one.
#[test]
fn a_directory_does_not_hide_the_image_of_that_name() {
    let fleet = Fleet::new();
    fs::create_dir(fleet.lab.path("web")).unwrap();
    let image = fleet.build("web/web.img", &disk::noise(1, BLOCK));
    assert_eq!(fleet.dev.push("web")["image"], image);
}

#[test]
fn an_ambiguous_prefix_lists_what_it_fits() {
    let (fleet, mut by_digit) = (Fleet::new(), HashMap::new());
    let twins = (0..17).find_map(|seed| {
        let image = fleet.build(&format!("web-{seed}.img"), &disk::noise(seed, 100));
        by_digit.insert(image[..1].to_owned(), image.clone()).map(|earlier| (earlier, image))
    });
    let (earlier, later) = twins.expect("there are only sixteen digits");
    for command in ["push", "status", "remove"] {
        fleet
            .dev
            .agent([command, &later[..1]])
            .fails(Kind::Usage)
            .saying("ambiguous")
            .saying(&earlier)
            .saying(&later);
    }
}

#[test]
fn a_port_a_data_directory_a_library_or_a_site_that_is_in_use() {
    let fleet = Fleet::new();
    let taken = fleet.tracker.address().to_string();
    let tracker = fleet.lab.tracker_command(["serve", "--data", "second", "--listen", &taken]);
    for daemon in [tracker, fleet.dev.agent(["serve", "--listen", &taken])] {
        daemon.fails(Kind::Conflict).saying(&taken).saying("in use").saying("--listen");
    }
    fleet.lab.tracker().program().fails(Kind::Conflict).saying("in use").saying("--data");

    let (paris, _daemon) = fleet.served("paris");
    paris.daemon().program().fails(Kind::Conflict).saying("in use by another daemon");
    let twin = fleet.lab.site_in(fleet.lab.path("twin"), "paris", &fleet.tracker.url());
    twin.daemon().program().fails(Kind::Conflict).saying("already has a daemon");
    agent(&paris, "list --site tokyo").fails(Kind::Usage).saying("belongs to the site paris");
}

#[test]
fn a_destination_that_is_unknown_or_offline() {
    let fleet = Fleet::new();
    fleet.build("web.img", &disk::noise(1, BLOCK));
    let (_, mut daemon) = fleet.served("paris");
    agent(&fleet.dev, "push web --to pariss").fails(Kind::NotFound).saying("paris, production");
    daemon.terminate().succeeded();
    blockferry_integration::wait_until("paris to go", || fleet.tracker.log().contains("a daemon has gone"));
    agent(&fleet.dev, "push web --to paris --retry-for 0s").fails(Kind::Unreachable).saying("paris");
}

#[test]
fn options_that_make_no_sense() {
    let lab = lab();
    let lines = [
        ("push web --limit fast", "50Mbit"),
        ("push web --limit 0", "50Mbit"),
        ("push web --tag a/b", "cannot be a tag"),
        ("push web --label commit", "KEY=VALUE"),
        ("status web --wait soon", "available"),
        ("status web --timeout 1m", "--wait"),
        ("tag web:stable", "IMAGE"),
        ("prune", "--keep"),
        ("list --tracker ftp://x", "http"),
    ];
    for (line, words) in lines {
        lab.agent_command(line.split(' ')).fails(Kind::Usage).saying(words);
    }
}

struct Mount(std::path::PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        Program::new("umount").args(args!["--lazy", self.0]).run();
    }
}

#[test]
#[ignore = "needs root"]
fn too_little_space_is_found_before_anything_is_sent() {
    let fleet = Fleet::new();
    let small = fleet.lab.path("small");
    fs::create_dir(&small).unwrap();
    Program::new("mount").args(args!["-t", "tmpfs", "-o", "size=2m", "tmpfs", small]).succeeds();
    let _mount = Mount(small);
    let site = fleet.site("small");
    let daemon = site.daemon();
    let relay = Relay::new(daemon.address(), Link::default());
    let _daemon = daemon.args(["--advertise", &relay.url()]).start();

    fleet.build("web.img", &disk::noise(1, 4 * MIB));
    for line in ["push web --to small", "push web --to small --stage"] {
        agent(&fleet.dev, line).fails(Kind::NoSpace).saying("too little space at small").saying("4.2 MB");
    }
    assert!(relay.traffic().total() < 2 * BLOCK as u64, "{:?}", relay.traffic());
    assert!(contents(&site).iter().map(|file| disk::allocated(file)).sum::<u64>() < 20_000);
}
