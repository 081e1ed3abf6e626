//! `agent remove`, `agent prune` and what they spare.

use std::{collections::BTreeSet, fs::File};

use blockferry_integration::{Link, MIB, Relay, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, contents, files_in, naive_matrix, strings};

#[test]
fn an_image_leaves_the_matrix_with_its_last_site_and_only_the_librarys_files_go() {
    let fleet = Fleet::new();
    let labels = [1..60, 40..100, 50..120].map(Vec::from_iter);
    let images =
        [0, 1, 2].map(|index| fleet.release(&format!("web-{index}"), &disk::blocks(labels[index].clone())));
    agent(&fleet.production, "remove web-1").succeeds();
    assert_eq!(files_in(&fleet.production, "images").len(), 2);
    assert_eq!(fleet.matrix(), naive_matrix(images.iter().zip(&labels)));
    agent(&fleet.production, "remove web-1").fails(Kind::NotFound).saying("does not hold");

    agent(&fleet.dev, "remove web-1").succeeds();
    assert_eq!(fleet.matrix(), naive_matrix(images.iter().zip(&labels).step_by(2)));
    disk::assert_holds(&fleet.lab.path("web-1"), &disk::blocks(40..100));

    for site in [&fleet.dev, &fleet.production] {
        agent(site, "remove web-0 web-2").succeeds();
        assert_eq!(contents(site), [""; 0].map(std::path::PathBuf::from));
    }
    fleet.wait_until_reclaimed();
    disk::assert_holds(&delivered(&fleet.dev.push("web-1"), "production"), &disk::blocks(40..100));
}

#[test]
fn a_pinned_or_open_image_stays() {
    let fleet = Fleet::new();
    let [pinned, open, idle] =
        [1, 2, 3].map(|number| fleet.release(&format!("web-{number}"), &disk::blocks([number])));
    agent(&fleet.production, "pin web-1").succeeds();
    let machine = File::open(delivered(&agent(&fleet.dev, "status web-2").json(), "production")).unwrap();
    agent(&fleet.production, "remove web-1").fails(Kind::Conflict).saying("agent unpin");
    agent(&fleet.production, "remove web-2")
        .fails(Kind::Conflict)
        .saying(&format!("process {}", std::process::id()));
    let pruned = agent(&fleet.production, "prune --keep 0").json();
    assert_eq!(strings(&pruned["removed"]), [idle].into());
    assert!(pruned["spared"][&pinned].is_string() && pruned["spared"][&open].is_string(), "{pruned}");
    assert_eq!(files_in(&fleet.production, "images").len(), 2);

    drop(machine);
    agent(&fleet.production, "unpin web-1").succeeds();
    assert_eq!(strings(&agent(&fleet.production, "prune --keep 0").json()["removed"]), [pinned, open].into());
}

#[test]
fn prune_keeps_each_tags_last_releases_its_rollback_and_the_newest_untagged() {
    let fleet = Fleet::new();
    let tags = ["db", "web", "", "web", "web", "", "web", ""];
    let release = |(label, tag): (u64, &str)| {
        let image = fleet.release(&format!("disk-{label}"), &disk::blocks([label]));
        if !tag.is_empty() {
            fleet.dev.agent(["tag", tag, &image]).succeeds();
        }
        image
    };
    let images: Vec<_> = (1..).zip(tags).map(release).collect();
    let numbered =
        |indexes: &[usize]| indexes.iter().map(|&index| images[index].clone()).collect::<BTreeSet<_>>();
    let prune =
        |options: &str| strings(&agent(&fleet.production, &format!("prune {options}")).json()["removed"]);

    assert_eq!(prune("--keep 2 --dry-run"), numbered(&[1, 2, 3]));
    assert_eq!(files_in(&fleet.production, "images").len(), 8);
    assert_eq!(prune("--keep 3"), numbered(&[1]));
    assert_eq!(prune("--keep 1"), numbered(&[2, 3, 5]));
    assert_eq!(prune("--keep 0"), numbered(&[7]));
    agent(&fleet.dev, "tag web --rollback").succeeds();
    disk::assert_holds(&fleet.production.library().join("tags/web"), &disk::blocks([5]));

    agent(&fleet.dev, "prune --keep 0").succeeds();
    assert!((1..=8).all(|label| fleet.lab.path(format!("disk-{label}")).exists()));
}

#[test]
fn removal_waits_for_a_transfer_at_either_end() {
    let fleet = Fleet::new();
    let relay = Relay::new(fleet.tracker.address(), Link::default());
    let (old, runner) = (disk::noise(1, MIB), fleet.lab.site("dev", &relay.url()));
    let new = [disk::noise(2, MIB), old.clone()].concat();
    fleet.release("web-1.img", &old);
    fleet.build("web-2.img", &new);
    relay.go_silent_after(MIB as u64 / 2);
    let mut push = agent(&runner, "push web-2 --json").spawn();
    wait_until("the transfer to be held", || !relay.is_armed());

    let removals = [agent(&fleet.production, "remove web-1"), agent(&fleet.dev, "remove web-2")];
    for removal in &removals {
        removal.clone().args(["--retry-for", "0s"]).fails(Kind::Interrupted).saying("running transfer");
    }
    let removals = removals.map(|removal| removal.spawn());
    relay.restore();
    disk::assert_holds(&delivered(&push.wait().succeeded().json(), "production"), &new);
    removals.into_iter().for_each(|mut removal| drop(removal.wait().succeeded()));
    assert_eq!(files_in(&fleet.production, "images").len(), 1);
}

#[test]
fn twenty_pushes_at_once_with_removals_among_them_all_end_right() {
    let fleet = Fleet::new();
    let (paris, _daemon) = fleet.served("paris");
    let sites = [("production", &fleet.production), ("paris", &paris)];
    let old = [0, 1, 2, 3].map(|index| {
        let image = fleet.build(&format!("old-{index}"), &disk::blocks(index * 50 + 1..index * 50 + 90));
        agent(&fleet.dev, &format!("push {image} --to production --to paris")).succeeds();
        image
    });
    fleet.dev.agent(["remove"]).args(&old).succeeds();

    // Each has blocks of the old images, of its neighbours and of its own. Two pairs are the same image.
    let labels: Vec<Vec<u64>> = (0..20)
        .map(|index| index % 18)
        .map(|at| (at * 10 + 1..at * 10 + 60).chain(1000 + at * 20..1050 + at * 20).collect())
        .collect();
    (0..20).for_each(|index| {
        drop(fleet.lab.disk(&format!("new-{index}"), &disk::blocks(labels[index].clone())))
    });
    let (mut pushes, mut removals) = (Vec::new(), Vec::new());
    for index in 0..20 {
        let (to, stage) = (sites[index % 2].0, if index % 3 == 0 { " --stage" } else { "" });
        let runner = fleet.site(&format!("runner-{}", index % 7));
        pushes.push(agent(&runner, &format!("push new-{index} --json --to {to}{stage}")).spawn());
        if index % 5 == 4 {
            removals.extend(sites.map(|(_, site)| site.agent(["remove", &old[index / 5]]).spawn()));
        }
    }
    let images: Vec<_> =
        pushes.iter_mut().map(|push| crate::fleet::image_of(&push.wait().succeeded().json())).collect();
    removals.iter_mut().for_each(|removal| drop(removal.wait().succeeded()));

    for (index, image) in images.iter().enumerate() {
        let (name, site) = sites[index % 2];
        assert_eq!(site.status(image, name), if index % 3 == 0 { "reconstitutable" } else { "available" });
        assert!(crate::fleet::streamed(site, image) == disk::blocks(labels[index].clone()), "new-{index}");
    }
    assert_eq!(fleet.matrix(), naive_matrix(images.iter().zip(&labels)));
    fleet.dev.tracker(["check"]).succeeds();
}
