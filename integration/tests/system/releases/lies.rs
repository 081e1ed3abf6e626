//! A tracker that lies to a site gets no block to it, no link moved and no hook run.

use std::sync::Arc;

use blockferry_integration::{Program, wait_until};
use blockferry_model::{failure::Kind, time::Timestamp};
use blockferry_proto::{Release, Releases, Signature, SyncReply};
use parking_lot::Mutex;
use prost::Message;

use super::{Scene, content};
use crate::{
    fleet::{Fleet, agent, image_of, streamed},
    go_between::{GoBetween, framed},
};

/// While it has a lie, it gives that as the release of every image and every tag.
struct Liar {
    lie: Arc<Mutex<Option<Option<Release>>>>,
    _line: GoBetween,
}

fn scene() -> (Scene, Liar) {
    let (fleet, lie) = (Fleet::new(), Arc::<Mutex<Option<Option<Release>>>>::default());
    let told = lie.clone();
    let line =
        GoBetween::before(&fleet.tracker.url(), move |method, answer| match (method, told.lock().clone()) {
            ("GetReleases", Some(lie)) => {
                framed(&Releases { current: Vec::from_iter(lie), pending: Vec::new() }.encode_to_vec())
            }
            ("Sync", Some(lie)) => {
                let mut reply = SyncReply::decode(&answer[5..]).unwrap();
                // With a date that no honest move would pass.
                reply
                    .tags
                    .values_mut()
                    .for_each(|tag| (tag.release, tag.set_at) = (lie.clone(), tag.set_at * 2));
                framed(&reply.encode_to_vec())
            }
            _ => answer.into(),
        });
    (Scene::with(fleet.lab.site("paris", &line.url), fleet, &[]), Liar { lie, _line: line })
}

/// The release that a command makes, as the tracker has it.
fn made(command: Program) -> Release {
    let release = command.json()["release"].clone();
    let text = release["signatures"][0]["signature"].as_str().unwrap().into();
    Release {
        statement: release["statement"].as_str().unwrap().into(),
        signatures: vec![Signature { text, ..Default::default() }],
    }
}

fn expired(scene: &Scene, tag_and_image: &str) -> Release {
    let release = made(scene.dev(&format!("tag {tag_and_image} --sign ci --expires 1ms")));
    let then = Timestamp::now();
    wait_until("the release to expire", || Timestamp::now().0 > then.0 + 2);
    release
}

#[test]
fn an_image_with_no_good_release_is_refused_before_a_block_moves() {
    let (scene, liar) = scene();
    scene.dev("add v1 v2").succeeds();
    let older = made(scene.dev("tag web:stable v2 --sign ci"));
    let renumbered = Release { statement: older.statement.replace("move 1\n", "move 9\n"), ..older.clone() };
    scene.release("v1 --sign ci").succeeds();
    for (lie, words) in [
        (None, "no release names"),
        (Some(Release { signatures: Vec::new(), ..older.clone() }), "no signature"),
        (Some(made(scene.dev("tag web:a v2 --sign other"))), "not trusted here"),
        (Some(made(scene.dev("tag db:stable v2 --sign ci"))), "not for blockferry:db:stable"),
        (Some(made(scene.dev("tag web:b v1 --sign ci"))), "names another image"),
        (Some(older), "is older than move 2"),
        (Some(renumbered), "not that of this statement"),
        (Some(expired(&scene, "web:c v2")), "expired"),
    ] {
        *liar.lie.lock() = Some(lie);
        for options in ["v2 --unsigned", "v2 --unsigned --stage"] {
            scene.release(options).fails(Kind::Denied).saying(words);
        }
        agent(&scene.paris, &format!("pull {}", image_of(&scene.dev("status v2").json())))
            .fails(Kind::Denied)
            .saying(words);
        scene.assert_took_only(&["v1"]);
        scene.assert_boots(1);
    }
}

#[test]
fn a_link_does_not_go_back_to_an_image_that_the_site_still_holds() {
    let (scene, liar) = scene();
    scene.dev("add v1").succeeds();
    let older = made(scene.dev("tag web:stable v1 --sign ci"));
    for options in ["push web:stable --to paris", "push v2 --to paris --tag web:stable --sign ci"] {
        scene.dev(options).succeeds();
    }
    let another_tags = made(scene.dev("tag web:test v1 --sign ci"));
    *liar.lie.lock() = Some(None);
    for (lie, options, words) in [
        (Some(None), "--unsigned", "is not signed"),
        (Some(Some(another_tags)), "--unsigned", "is one of web:test"),
        (Some(Some(older)), "--unsigned", "is older than move 2"),
        (None, "--sign other", "not trusted here"),
        (None, "--sign ci --expires 1ms", "expired"),
    ] {
        *liar.lie.lock() = lie;
        scene
            .dev(&format!("tag web:stable v1 {options}"))
            .fails(Kind::Denied)
            .saying(words)
            .saying("paris does not follow");
        agent(&scene.paris, "list").succeeds();
        scene.assert_boots(2);
        assert!(streamed(&scene.paris, "web:stable") == content(2));
    }
    scene.assert_took_only(&["v1", "v2"]);
    assert!(scene.daemon.log().contains("not following web:stable"));
    scene.dev("tag web:stable v1 --sign ci --move 1").succeeds();
    scene.assert_boots(1);
}

#[test]
fn a_false_date_does_not_freeze_a_link() {
    let (scene, liar) = scene();
    scene.dev("add v1").succeeds();
    *liar.lie.lock() = Some(Some(made(scene.dev("tag web:stable v1 --sign ci"))));
    scene.dev("push web:stable --to paris").succeeds();
    scene.assert_boots(1);
    *liar.lie.lock() = None;
    scene.release("v2 --sign ci").succeeds();
    scene.assert_boots(2);
}

#[test]
fn the_hook_does_not_go_back_while_the_tags_moves_are_kept_from_the_site() {
    let (scene, liar) = scene();
    scene.dev("add v1 v2 v3").succeeds();
    let [older, newer] =
        ["v1", "v2"].map(|image| made(scene.dev(&format!("tag web:stable {image} --sign ci"))));
    scene.dev("tag web:stable v3 --sign ci").succeeds();
    *liar.lie.lock() = Some(Some(newer));
    scene.dev("push v2 --to paris").succeeds();
    *liar.lie.lock() = Some(Some(older));
    scene.dev("push v1 --to paris").fails(Kind::Denied).saying("is older than move 2");
    assert_eq!(scene.fleet.lab.sh("cat hooked"), "v2");
}
