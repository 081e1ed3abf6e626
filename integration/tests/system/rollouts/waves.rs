//! A roll-out from its first wave to its last, and back.

use blockferry_integration::{Browser, Port, wait_until};
use blockferry_model::failure::Kind;

use super::{IN_WAVES, Scene};
use crate::fleet::{Fleet, agent, image_of, list};

#[test]
fn each_wave_moves_only_after_the_check_of_the_one_before() {
    let scene = Scene::with(Fleet::new(), "", |site| {
        vec!["--label", if site == "paris" { "region=eu" } else { "region=other" }]
    });
    let check = r#"echo $FERRY_WAVE $FERRY_WAVE_SITES: $(for site in canary paris tokyo; do cmp -s $site/tags/$FERRY_TAG v2 && echo $site; done) >>checks"#;
    let done = scene
        .dev("rollout web:stable v2 --wave canary --wave region=eu --wave t*,canary")
        .args(["--check", check])
        .json();
    assert_eq!(
        scene.lines("checks"),
        ["1 canary: canary", "2 paris: canary paris", "3 tokyo: canary paris tokyo"]
    );
    assert_eq!((&done["stage"], scene.booted()), (&"done".into(), [2, 2, 2]));
    assert_eq!(image_of(&scene.dev("status web:stable").json()), image_of(&done));
    let history = scene.fleet.dev.tracker(["history"]).succeeds().text();
    assert!(history.contains("(v2)") && history.contains("only at canary"), "{history}");

    scene.dev("tag web:stable --rollback").succeeds();
    assert_eq!(scene.booted(), [1, 1, 1]);
    wait_until("the fleet to show it", || {
        let postings = super::SITES.map(|site| scene.posting(site));
        postings
            .iter()
            .all(|at| at["wanted"]["name"] == "v1" && at["linked"] == at["wanted"] && at["why"].is_null())
    });
    let status = scene.dev("rollout web:stable --status").succeeds().text();
    assert!(status.contains("done") && !status.contains("yet to move"), "{status}");
    scene.fleet.dev.tracker(["check"]).succeeds();
}

#[test]
fn a_failed_check_rolls_back_each_site_to_what_it_had() {
    let scene = Scene::new();
    scene.dev("push v3 --to canary").succeeds();
    scene.dev("tag web:stable v3 --at canary").succeeds();
    let failed = scene.dev("rollout web:stable v2 --wave canary --wave paris --wave tokyo --json");
    let failed = failed
        .args(["--check", "echo looking; [ $FERRY_WAVE = 1 ]"])
        .fails(Kind::Other)
        .saying("the check of wave 2 failed");
    assert_eq!((&failed.json()["stage"], scene.booted()), (&"rolled-back".into(), [3, 1, 1]));

    scene
        .dev(IN_WAVES)
        .args(["--check", "sleep 600", "--check-timeout", "200ms"])
        .fails(Kind::Other)
        .saying("killed after");
    assert_eq!(scene.booted(), [3, 1, 1]);
    scene.dev("tag web:stable --rollback --at canary").succeeds();
    assert_eq!(scene.booted(), [1, 1, 1]);
}

#[test]
fn later_waves_are_staged_while_a_person_decides() {
    let port = Port::reserve();
    let scene =
        Scene::with(Fleet::with_options(&["--http", &port.address().to_string()]), "", |_| Vec::new());
    let mut rollout = scene.dev(IN_WAVES).args(["--approval"]).spawn();
    scene.wait_until_it_says("--approve");
    wait_until("tokyo to stage it", || scene.dev("status v2").json()["sites"]["tokyo"]["staged"] == true);
    assert_eq!(scene.booted(), [2, 1, 1]);
    let mut browser = Browser::start(&scene.fleet.lab.path("browser"));
    browser.open(&port.url());
    let shown = browser.texts("#rollouts tr").concat();
    assert!(shown.contains("(v2)") && shown.contains("wave 1 of 2"), "{shown}");

    for line in [
        "tag web:stable v3",
        "push v3 --tag web:stable",
        "rollout web:stable v3 --wave paris",
        "tag web:stable --delete",
    ] {
        scene.dev(line).fails(Kind::Conflict).saying("--abort");
    }
    assert!(list(&scene.dev("prune --keep 0 --at tokyo").json()["removed"]).is_empty());
    scene.dev("rollout web:stable --approve").succeeds();
    rollout.wait().succeeded();
    assert_eq!(scene.booted(), [2, 2, 2]);
    scene.dev("rollout web:stable --approve").fails(Kind::Conflict);
    scene.dev("rollout web:stable --abort").fails(Kind::Conflict).saying("--undo");
    scene.dev("rollout web:stable --undo").succeeds();
    assert_eq!((scene.booted(), &scene.dev("status web:stable").json()["name"]), ([1, 1, 1], &"v1".into()));
}

#[test]
fn an_abort_ends_the_wait_and_fails_the_command_that_watches() {
    let scene = Scene::new();
    let mut rollout = scene.dev(IN_WAVES).args(["--wait", "1h"]).spawn();
    scene.wait_until_it_says("waiting until");
    scene.dev("rollout web:stable --abort").succeeds();
    rollout.wait().failed(Kind::Other).saying("rolled back");
    assert_eq!(scene.booted(), [1, 1, 1]);
    scene.dev(IN_WAVES).args(["--wait", "300ms"]).succeeds();
}

#[test]
fn sites_that_are_in_no_wave_keep_what_they_have() {
    let scene = Scene::new();
    let done = scene.dev("rollout web:stable v2 --wave canary").succeeds().text();
    assert!(done.contains("stays as it was at paris, tokyo"), "{done}");
    assert_eq!((scene.booted(), &scene.dev("status web:stable").json()["name"]), ([2, 1, 1], &"v1".into()));
    assert_eq!(
        scene.site("canary").agent(["pull", "web:stable"]).json()["image"],
        scene.posting("canary")["wanted"]["image"]
    );
}

#[test]
fn a_first_release_that_fails_is_handed_to_no_other_site() {
    let scene = Scene::new();
    scene.dev("rollout db:stable v2 --wave canary --check false").fails(Kind::Other);
    assert!(scene.dev("rollout db:stable --status").run().text().contains("keeps it"));
    assert_eq!(scene.linked("canary", "db:stable"), 2);
    for (site, line) in [("paris", "pull db:stable"), ("desk", "push db:stable --to tokyo")] {
        agent(&scene.site(site), line).fails(Kind::NotFound).saying("rolled back");
    }
    scene.dev("rollout db:stable v2 --wave canary").succeeds();
    agent(&scene.site("paris"), "pull db:stable").succeeds();
}

#[test]
fn a_first_release_that_is_done_has_moved_the_tag_for_all_sites() {
    let scene = Scene::new();
    scene.dev("rollout db:stable v2 --wave canary").succeeds();
    assert!(!scene.fleet.dev.tracker(["tags"]).succeeds().text().contains("some sites"));
    scene.dev("rollout db:stable v3 --wave *").succeeds();
    scene.dev("tag db:stable --rollback").succeeds();
    assert_eq!(scene.linked("canary", "db:stable"), 2);
}

#[test]
fn the_disks_of_a_release_move_together_or_not_at_all() {
    let look = "cmp -s $SITE/tags/web:stable v2; web=$?; cmp -s $SITE/tags/web:data v3; echo $web$? >>seen";
    let scene = Scene::with(Fleet::new(), "", |site| match site {
        "canary" => vec!["--on-move", look],
        "paris" => vec!["--on-available", "[ $FERRY_IMAGE_NAME != v3 -o -e room ]"],
        _ => Vec::new(),
    });
    scene.dev("tag web:data v1").succeeds();
    wait_until("the hook to have seen both tags", || scene.lines("seen").len() == 2);
    std::fs::remove_file(scene.fleet.lab.path("seen")).unwrap();
    let (rollout, data) = (scene.dev(IN_WAVES).args(["--with", "web:data=v3"]), || {
        super::SITES.map(|site| scene.linked(site, "web:data"))
    });
    rollout.fails(Kind::Other).saying("paris").saying("--on-available");
    assert_eq!((scene.booted(), data()), ([1, 1, 1], [1, 1, 1]));
    assert_eq!(scene.lines("seen"), ["00", "00", "11", "11"]);

    scene.fleet.lab.sh("touch room");
    rollout.succeeds();
    assert_eq!((scene.booted(), data()), ([2, 2, 2], [3, 3, 3]));
    scene.dev("tag web:data --rollback").fails(Kind::Conflict).saying("--undo");
    scene.dev("rollout web:data --undo").succeeds();
    assert_eq!((scene.booted(), data()), ([1, 1, 1], [1, 1, 1]));
}

#[test]
fn a_wrong_rollout_says_what_to_do_and_moves_nothing() {
    let scene = Scene::new();
    scene.fleet.lab.disk("new.img", &super::release(4));
    scene.fleet.dev.tracker(["fleet", "web:stabel"]).fails(Kind::NotFound).saying("web:stabel");
    let cases = [
        ("rollout web:stable new.img --wave paris", Kind::NotFound, "agent add"),
        ("rollout web:stable v2", Kind::Usage, "--wave"),
        ("rollout web:stable --status --wave paris", Kind::Usage, "cannot be used"),
        ("rollout web:stable v2 --wave canary,pairs", Kind::NotFound, "pairs"),
        ("rollout web:stable v2 --wave region=mars", Kind::NotFound, "tracker sites"),
        ("rollout web:stable v2 --wave paris --wave paris", Kind::Usage, "leave it out"),
        ("rollout web:stable v2 --wave ,", Kind::Usage, "leave it out"),
        ("rollout web:stable v9 --wave paris", Kind::NotFound, "v9"),
        ("rollout web:stable v2 --wave paris --with web:stable=v3", Kind::Usage, "different tags"),
        ("rollout web:stable --status", Kind::NotFound, "no roll-out"),
        ("tag web:stable v2 --at pairs", Kind::NotFound, "pairs"),
        ("tag web:stable --rollback --at paris", Kind::NotFound, "no earlier image at paris"),
        ("tag web:stable v2 --at paris --expect v3", Kind::Conflict, "was not moved"),
    ];
    cases.into_iter().for_each(|(line, kind, advice)| drop(scene.dev(line).fails(kind).saying(advice)));
    assert_eq!(list(&scene.fleet.dev.tracker(["history"]).json()["history"]).len(), 1);
}

#[test]
fn an_undo_returns_each_site_to_what_it_had_however_often_the_rollout_was_run() {
    let scene = Scene::new();
    scene.dev("push v2 --to canary").succeeds();
    scene.dev("tag web:stable v2 --at canary").succeeds();
    scene.dev("tag web:stable --rollback").fails(Kind::Conflict).saying("--at SITE");
    let [first, again] = [(); 2].map(|()| scene.dev(IN_WAVES).json());
    assert_eq!(first["rollout"], again["rollout"]);
    let _latecomer = scene.site("oslo").daemon().start();
    scene.dev("push web:stable --to oslo").succeeds();
    wait_until("oslo's link", || scene.posting("oslo")["linked"]["name"] == "v2");

    scene.dev("rollout web:stable --undo").succeeds();
    assert_eq!(scene.booted(), [2, 1, 1]);
    wait_until("oslo to go back", || scene.linked("oslo", "web:stable") == 1);
    scene.dev("rollout web:stable v1 --wave paris").succeeds();
    scene.dev("rollout web:stable --undo").fails(Kind::Conflict).saying("nothing to undo");
}

#[test]
fn only_the_same_waves_pick_a_rollout_up_and_it_keeps_its_way_back() {
    let mut scene = Scene::new();
    scene.stop("tokyo");
    scene.dev(IN_WAVES).args(["--detach"]).succeeds();
    scene.wait_until_it_says("wave 2 of 2");
    scene.dev("rollout web:stable v2 --wave paris").fails(Kind::Conflict).saying("--abort");
    scene.dev("remove v1 --at canary").fails(Kind::Conflict).saying("roll-out of web:stable");
    scene.dev(IN_WAVES).args(["--tolerate", "1"]).succeeds();
    assert_eq!(scene.booted(), [2, 2, 1]);

    scene.stop("paris");
    scene.dev("rollout web:stable --undo").fails(Kind::Other).saying("not yet at paris:");
    scene.daemon("paris").restart();
    scene.wait_for([1, 1, 1]);
}

#[test]
fn a_wave_whose_sites_are_all_retired_proves_nothing() {
    let mut scene = Scene::new();
    scene.stop("canary");
    scene.dev(IN_WAVES).args(["--detach"]).succeeds();
    scene.fleet.dev.tracker(["retire", "canary"]).succeeds();
    scene.wait_until_it_says("rolled back: every site of wave 1 has been retired");
    assert_eq!(scene.booted(), [1, 1, 1]);
}
