//! Transfers with several sources, and several transfers at once.

use std::{collections::BTreeMap, os::unix::fs::MetadataExt};

use blockferry_integration::{BLOCK, Daemon, Link, MIB, Relay, Site, delivered, disk, wait_until};

use crate::fleet::{Fleet, agent, bytes, files_in, list};

/// A site that is dialled through a relay, and holds one disk.
fn holder(fleet: &Fleet, name: &str, content: &[u8]) -> (Relay, Daemon, Site) {
    let site = fleet.site(name);
    let daemon = site.daemon();
    let relay = Relay::new(daemon.address(), Link::default());
    let daemon = daemon.args(["--advertise", &relay.url()]).start();
    site.add(&fleet.lab.disk(&format!("{name}.img"), content));
    (relay, daemon, site)
}

#[test]
fn a_pull_takes_from_every_holder_what_its_dry_run_said() {
    let fleet = Fleet::new();
    let [base, web, db, own] = [1, 2, 3, 4].map(|seed| disk::noise(seed, MIB));
    let combo = [&base[..], &web, &db, &own[..10 * BLOCK]].concat();
    let holders =
        [("web", [&base[..], &web].concat()), ("db", [&base[..], &db].concat()), ("combo", combo.clone())]
            .map(|(name, content)| (name, holder(&fleet, name, &content)));
    fleet.build("base.img", &base);

    let plan = agent(&fleet.dev, "pull combo --dry-run").json();
    let mut planned = BTreeMap::<_, u64>::new();
    for step in list(&plan["plan"]) {
        *planned.entry(step["from"].as_str().unwrap()).or_default() += step["bytes"].as_u64().unwrap();
    }
    assert_eq!(planned["dev"], MIB as u64);
    assert!(holders.iter().all(|(_, (relay, ..))| relay.traffic().total() == 0));
    assert_eq!(fleet.dev.status("combo", "dev"), "absent");

    let pulled = agent(&fleet.dev, "pull combo").json();
    disk::assert_holds(&delivered(&pulled, "dev"), &combo);
    assert_eq!([&plan, &pulled].map(|result| bytes(result, "missing")), [2 * MIB + 10 * BLOCK; 2]);
    for (name, (relay, ..)) in &holders {
        let sent = relay.traffic().down;
        assert!((planned[name]..planned[name] + 20_000).contains(&sent), "{name} sent {sent}: {plan}");
    }
}

#[test]
fn another_source_takes_over_from_one_that_dies() {
    let fleet = Fleet::new();
    let content = disk::noise(1, 16 * MIB);
    let [(doomed_link, mut doomed, _), (link, _daemon, _)] =
        ["a", "b"].map(|name| holder(&fleet, name, &content));
    doomed_link.go_silent_after(2 * MIB as u64);
    let mut pull = agent(&fleet.dev, "pull a --json").spawn();
    let written = || {
        let files = files_in(&fleet.dev, "incoming").into_iter().filter_map(|file| file.metadata().ok());
        files.map(|file| 512 * file.blocks()).sum::<u64>()
    };
    // A link that is reset loses what was still unread in the socket.
    wait_until("both to have sent, and a frame of the first to be written", || {
        let (written, second) = (written(), link.traffic().down);
        !doomed_link.is_armed() && second > MIB as u64 && written > second + MIB as u64 / 2
    });
    doomed.kill();
    doomed_link.go_down();

    let pulled = pull.wait().succeeded().json();
    disk::assert_holds(&delivered(&pulled, "dev"), &content);
    assert_eq!(bytes(&pulled, "missing"), content.len());
    // The whole frame that had come from the first is not sent again.
    assert!((link.traffic().down as usize) < content.len() - MIB / 2, "{:?}", link.traffic());
}

#[test]
fn pushes_of_one_image_make_one_transfer_and_hold_up_no_other() {
    let fleet = Fleet::new();
    let (source, other) = (fleet.lab.disk("web.img", &disk::noise(1, 2 * MIB)), disk::noise(2, MIB));
    let relay = Relay::new(fleet.tracker.address(), Link::default());
    let first = fleet.lab.site("first", &relay.url());
    let image = first.add(&source);
    relay.go_silent_after(MIB as u64 / 2);
    let mut pushes = vec![first.agent(["push", &image, "--json"]).spawn()];
    wait_until("the transfer to be held", || !relay.is_armed());

    pushes.push(agent(&fleet.site("second"), "push web.img --json").spawn());
    pushes.push(agent(&fleet.site("third"), "push web.img --json --compression 5").spawn());
    wait_until("the others to join", || fleet.tracker.log().matches("joined").count() == 2);
    disk::assert_holds(&delivered(&fleet.dev.push(fleet.lab.disk("db.img", &other)), "production"), &other);
    relay.restore();

    let outcomes: Vec<_> = pushes.iter_mut().map(|push| push.wait().succeeded()).collect();
    let warned: Vec<_> =
        outcomes.iter().map(|outcome| outcome.stderr.contains("keeps its own --limit")).collect();
    assert_eq!(warned, [false, false, true]);
    let results: Vec<_> = outcomes.iter().map(|outcome| outcome.json()).collect();
    results.iter().for_each(|pushed| disk::assert_same(&source, &delivered(pushed, "production")));
    let wire: usize = results.iter().map(|pushed| bytes(pushed, "wire")).sum();
    assert!((2 * MIB..5 * MIB / 2).contains(&wire), "{results:?}");
}
