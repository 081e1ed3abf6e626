//! Roll-outs and chores are held to the roles, and to `--trust`.

use blockferry_integration::wait_until;
use blockferry_model::failure::Kind;

use super::{IN_WAVES, Scene, release};
use crate::{
    access::Realm,
    faults::gate::Gate,
    fleet::{Fleet, agent},
};

#[test]
fn credentials_reach_only_their_tags_and_sites() {
    let realm = Realm::new();
    let sites = ["canary", "paris"].map(|name| realm.member(name, "site"));
    let _daemons = sites.each_ref().map(|site| site.daemon().start());
    let (ci, ops) =
        (realm.member("ci", "publisher --tags web:* --sites canary"), realm.member("ops", "publisher"));
    let admin = realm.member("admin", "admin --sites canary");
    for (publisher, number) in [(&ci, 1), (&ops, 2)] {
        publisher.add(&realm.lab.disk(&format!("v{number}"), &release(number)));
    }
    agent(&ci, "rollout web:stable v1 --wave canary").succeeds();
    agent(&ops, "rollout web:stable v2 --wave canary --wave paris --approval --detach").succeeds();
    agent(&ops, "push v2 --to paris --tag web:live").succeeds();
    let denied = [
        (&ci, "rollout web:live v1 --wave canary"),
        (&ci, "tag web:live v1 --at canary"),
        (&ci, "rollout web:next v1 --wave canary --wave paris"),
        (&ci, "rollout web:next v1 --wave *"),
        (&ci, "rollout db:stable v1 --wave canary"),
        (&ci, "rollout web:next v1 --wave canary --with db:stable=v1"),
        (&ci, "rollout web:stable --abort"),
        (&ci, "tag web:next v1 --at paris"),
        (&ci, "tag web:stable --delete"),
        (&ops, "prune --keep 0 --at canary"),
        (&sites[1], "remove v1 --at canary"),
        (&admin, "verify --at paris"),
    ];
    denied.into_iter().for_each(|(member, line)| drop(agent(member, line).fails(Kind::Denied)));
    agent(&admin, "pin v1 --at canary").succeeds();
    agent(&sites[0], "verify --at canary").succeeds();
    admin.tracker(["retire", "canary"]).fails(Kind::Denied);
}

fn trusting(hook: &'static str) -> Scene {
    let fleet = Fleet::new();
    fleet.lab.sh("for key in ci other; do ssh-keygen -q -t ed25519 -N '' -f $key; done; echo ci $(cat ci.pub) >trusted");
    Scene::with(fleet, "--sign ci", |_| vec!["--trust", "trusted", "--on-move", hook])
}

#[test]
fn sites_that_check_take_a_signed_rollout_and_its_signed_way_back() {
    let scene = trusting("true");
    scene.dev(IN_WAVES).fails(Kind::Denied).saying("--sign");
    scene.dev("push v2").succeeds();
    for options in ["--unsigned", "--sign other"] {
        scene.dev(&format!("{IN_WAVES} {options}")).fails(Kind::Other).saying("takes only signed releases");
    }
    scene
        .dev(IN_WAVES)
        .args(["--sign", "ci", "--check", "[ $FERRY_WAVE = 1 ]"])
        .fails(Kind::Other)
        .saying("rolled back");
    assert_eq!(scene.booted(), [1, 1, 1]);
    scene.dev(IN_WAVES).args(["--sign", "ci"]).succeeds();
    assert_eq!(scene.booted(), [2, 2, 2]);
    scene.dev("tag web:stable --rollback --at paris --sign ci").succeeds();
    assert_eq!(scene.booted(), [2, 1, 2]);

    scene.dev("remove web:stable --at tokyo").fails(Kind::Denied).saying("sign a move");
    scene.dev("tag web:stable --delete").succeeds();
    wait_until("a warning", || scene.daemons["tokyo"].log().contains("no signature says so"));
    assert_eq!(scene.booted(), [2, 1, 2]);
}

#[test]
fn a_removal_from_afar_spares_an_image_that_is_linked_while_it_waits() {
    let scene = trusting("true");
    for image in ["v2", "v3"] {
        scene.dev(&format!("push {image} --to tokyo --tag web:next --sign ci")).succeeds();
    }
    let gate = Gate::at(&scene.fleet.lab, "export.write");
    let mut copy = gate.arm(agent(&scene.site("tokyo"), "reconstitute v2 --output copy.img")).spawn();
    let mut removal = None;
    gate.pass_after(|| {
        removal = Some(scene.dev("remove v2 --at tokyo").spawn());
        wait_until("the removal to wait", || scene.daemons["tokyo"].log().contains("waiting for a running"));
        scene.dev("tag web:stable v2 --at tokyo --sign ci").succeeds();
    });
    copy.wait().succeeded();
    removal.unwrap().wait().saying("has come to lead to it");
    assert_eq!(scene.booted(), [1, 1, 2]);
}

#[test]
fn with_nobody_there_to_sign_a_failed_rollout_halts() {
    let scene = trusting("[ $FERRY_IMAGE_NAME = v1 ]");
    scene.dev(IN_WAVES).args(["--sign", "ci", "--detach"]).succeeds();
    scene.wait_until_it_says("--abort --sign KEY");
    assert_eq!(scene.booted(), [2, 1, 1]);
    scene.dev("rollout web:stable --abort").fails(Kind::Denied).saying("--sign");
    scene.dev("rollout web:stable --abort --sign other").fails(Kind::Denied).saying("no such release");
    scene.dev("rollout web:stable --abort --sign ci").succeeds();
    assert_eq!(scene.booted(), [1, 1, 1]);
}
