//! Pruning beside pushes that move tags.

use std::{fs, thread};

use blockferry_integration::{disk, wait_until};
use blockferry_model::failure::Kind;

use super::{gate::Gate, image_of};
use crate::fleet::{Fleet, agent, strings, warnings};

#[test]
fn an_image_is_spared_until_its_tag_has_moved_and_no_longer() {
    let fleet = Fleet::new();
    let hook = "while [ -e hold ]; do sleep 0.05; done; [ ! -e refuse ]";
    let _slow = fleet.site("paris").daemon().args(["--on-available", hook]).start();
    for (label, refused) in [(1, false), (2, true)] {
        let image = fleet.build(&format!("web-{label}"), &disk::blocks([label]));
        fs::write(fleet.lab.path("hold"), "").unwrap();
        let mut push =
            agent(&fleet.dev, &format!("push {image} --to production --to paris --tag web")).spawn();
        agent(&fleet.dev, &format!("status {image} --wait available --at production")).succeeds();
        for options in ["--keep 0", "--keep 0 --dry-run"] {
            let pruned = agent(&fleet.production, &format!("prune {options}")).json();
            assert_eq!(pruned["spared"][&image], "a push is about to move web to it", "{pruned:#}");
        }
        fleet.production.agent(["remove", &image, "--retry-for", "0s"]).fails(Kind::Interrupted);
        if refused {
            fs::write(fleet.lab.path("refuse"), "").unwrap();
        }
        fs::remove_file(fleet.lab.path("hold")).unwrap();
        assert_eq!(push.wait().status.success(), !refused);
        let removed = strings(&agent(&fleet.production, "prune --keep 0").json()["removed"]);
        assert_eq!(removed.contains(&image), refused);
        disk::assert_holds(&fleet.production.library().join("tags/web"), &disk::blocks([1]));
    }
}

#[test]
fn an_image_that_is_tagged_while_prune_waits_is_kept() {
    let fleet = Fleet::new();
    let (image, gate) = (fleet.release("web-1", &disk::blocks(1..50)), Gate::at(&fleet.lab, "export.write"));
    let mut reader = gate.arm(agent(&fleet.production, "reconstitute web-1 --output copy")).spawn();
    let mut prune = None;
    gate.pass_after(|| {
        let waiting = prune.insert(agent(&fleet.production, "prune --keep 0 --json").spawn());
        wait_until("prune to wait", || waiting.log().contains("waiting for"));
        agent(&fleet.dev, "tag web web-1").succeeds();
    });
    reader.wait().succeeded();
    assert!(prune.unwrap().wait().succeeded().json()["spared"][&image].is_string());
    disk::assert_holds(&fleet.production.library().join("tags/web"), &disk::blocks(1..50));
}

#[test]
fn every_push_ends_with_its_link_while_the_site_prunes_without_pause() {
    let fleet = &Fleet::new();
    let push_often = |runner: u64| {
        let (site, tag) = (fleet.site(&format!("runner-{runner}")), format!("web-{runner}"));
        for build in 0..10 {
            let content = disk::blocks([1, 2, 1000 * runner + build]);
            fleet.lab.disk(&format!("{runner}.img"), &content);
            let pushed = agent(&site, &format!("push {runner}.img --tag {tag}")).json();
            assert!(warnings(&pushed).is_empty(), "{}: {pushed:#}", image_of(&pushed));
            disk::assert_holds(&fleet.production.library().join("tags").join(&tag), &content);
        }
    };
    thread::scope(|scope| {
        let runners = [1, 2, 3].map(|runner| scope.spawn(move || push_often(runner)));
        while !runners.iter().all(|runner| runner.is_finished()) {
            agent(&fleet.production, "prune --keep 0").succeeds();
        }
    });
}
