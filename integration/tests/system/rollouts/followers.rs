//! Sites that converge on a tag: those that follow it, and those that a move names.

use blockferry_integration::wait_until;
use blockferry_model::failure::Kind;

use super::Scene;
use crate::fleet::{Fleet, strings, warnings};

#[test]
fn a_tag_moves_at_one_site_and_no_other_notices() {
    let scene = Scene::new();
    scene.dev("push v2").succeeds();
    let moved = scene.dev("tag web:stable v2 --at canary").json();
    assert!(warnings(&moved).iter().all(|warning| warning.starts_with("canary is behind")), "{moved:#}");
    scene.wait_for([2, 1, 1]);
    assert_eq!(scene.fleet.dev.tracker(["tags"]).json()["tags"][0]["varies"], true);
    scene.dev("prune --keep 0 --at canary").succeeds();
    scene.dev("tag web:stable --rollback --at canary").succeeds();
    assert_eq!(scene.booted(), [1, 1, 1]);
    scene.dev("tag web:stable --rollback --at canary").fails(Kind::NotFound);
}

#[test]
fn a_follower_keeps_its_link_until_it_has_the_image_and_takes_no_other_tag() {
    let mut scene = Scene::with(Fleet::new(), "", |site| {
        if site == "tokyo" { Vec::new() } else { vec!["--follow", "web:stable"] }
    });
    scene.stop("paris");
    // Only the runner has it, so nobody can send it yet.
    let moved = scene.dev("tag web:stable v2").json();
    assert_eq!(strings(&moved["behind"]), ["canary".into(), "paris".into()].into());
    assert_eq!(
        Vec::from_iter(warnings(&moved).into_iter().filter(|warning| warning.contains("loses"))).len(),
        1
    );
    assert_eq!(scene.booted(), [1, 1, 0], "a site that does not follow it behaves as before");
    wait_until("the reason", || {
        scene.posting("canary")["why"].as_str().is_some_and(|why| why.contains("no live site"))
    });
    assert!(scene.posting("tokyo")["why"].as_str().unwrap().contains("agent push web:stable --to tokyo"));

    scene.dev("push v2 --to tokyo").succeeds();
    scene.daemon("paris").restart();
    scene.wait_for([2, 2, 2]);

    scene.dev("tag web:staging v2").succeeds();
    let moved = scene.dev("tag web:staging v3").json();
    assert!(warnings(&moved).iter().all(|warning| warning.starts_with("tokyo")), "{moved:#}");
    scene.dev("tag web:staging v2").succeeds();
    scene.site("canary").agent(["list"]).succeeds();
    assert_eq!(super::SITES.map(|site| scene.linked(site, "web:staging")), [0, 0, 2]);
    scene.dev("rollout web:staging v1 --wave canary").fails(Kind::Conflict).saying("--follow web:staging");
}

#[test]
fn a_follower_that_was_down_takes_from_the_trackers_depot_what_a_pipeline_left() {
    let mut scene =
        Scene::with(Fleet::with_options(&["--depot", "www"]), "", |_| vec!["--follow", "web:stable"]);
    super::SITES.into_iter().for_each(|site| scene.stop(site));
    scene.dev("publish v2 --depot www").succeeds();
    scene.dev("tag web:stable v2").succeeds();
    scene.fleet.lab.sh("rm -r dev v2");
    scene.daemons.values_mut().for_each(|daemon| daemon.restart());
    scene.wait_for([2, 2, 2]);
}
