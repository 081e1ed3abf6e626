//! Which releases a site takes from a tracker that is honest.

use blockferry_integration::{disk, wait_until};
use blockferry_model::failure::Kind;

use super::{Scene, content};
use crate::fleet::{agent, image_of, list, warnings};

#[test]
fn a_rollback_is_a_new_signed_move() {
    let scene = Scene::new(&[]);
    let first = image_of(&scene.release("v1 --sign ci").json());
    scene.release("v2 --sign ci").succeeds();
    scene.dev("tag web:stable --rollback").fails(Kind::Denied).saying("--sign KEY");
    scene
        .dev("tag web:stable --rollback --sign ops")
        .fails(Kind::Denied)
        .saying(&format!("agent tag web:stable {first}"));
    scene.assert_boots(2);
    assert_eq!(scene.dev("tag web:stable --rollback --sign ci").json()["release"]["move"], 3);
    scene.assert_boots(1);
}

#[test]
fn a_quorum_holds_the_link_until_a_second_party_has_signed() {
    let scene = Scene::new(&["--quorum", "*:stable=2"]);
    scene.fleet.lab.sh("echo ops $(cat ops.pub) >> trusted");
    scene.release("v1 --sign ci").fails(Kind::Denied).saying("1 of the 2 signatures");
    scene.release("v1 --sign ci --sign ops").succeeds();
    scene.dev("push v2 --to paris --tag web:test --sign ci").succeeds();

    let first = scene.dev("tag web:stable v2 --sign ci").json();
    assert!(warnings(&first)[0].contains("1 of the 2 signatures"), "{first}");
    scene.dev("tag web:stable v2 --sign other").succeeds();
    agent(&scene.paris, "pull web:stable --trust trusted").fails(Kind::Denied);
    agent(&scene.paris, "pull web:test --trust trusted").succeeds();
    scene.assert_boots(1);
    let last = scene.dev("tag web:stable v2 --sign ops").json();
    scene.assert_boots(2);
    assert_eq!(last["release"]["statement"], first["release"]["statement"]);
    assert_eq!(list(&scene.fleet.dev.tracker(["history", "web:stable"]).json()["history"]).len(), 2);

    scene.dev("add v3").succeeds();
    scene.dev("tag web:stable v3 --sign ci").succeeds();
    scene.release("v3 --sign ops").succeeds();
    scene.assert_boots(3);
}

#[test]
fn keys_are_replaced_and_withdrawn_while_the_daemon_runs_and_no_link_is_lost() {
    let scene = Scene::new(&[]);
    let lab = &scene.fleet.lab;
    scene.release("v1 --sign ci").succeeds();
    scene
        .dev("push v2 --to paris --tag db:stable --sign ci")
        .fails(Kind::Denied)
        .saying("only for blockferry:web:*");
    for (change, words) in [
        ("echo ops $(cat ops.pub) > trusted", "not trusted here"),
        (r#"echo ci 'valid-before="20200101"' $(cat ci.pub) > trusted"#, "trusted only until"),
        ("echo ci tags=web $(cat ci.pub) > trusted", "line 1"),
        ("rm trusted", "trusted"),
    ] {
        lab.sh(change);
        scene.release("v2 --sign ci").fails(Kind::Denied).saying(words);
        agent(&scene.paris, "list").succeeds();
        scene.assert_boots(1);
    }
    lab.sh("echo ops $(cat ops.pub) > trusted");
    scene.release("v2 --sign ops").succeeds();
    scene.assert_boots(2);
}

#[test]
fn a_pull_checks_for_itself_and_the_library_remembers_what_it_took() {
    let scene = Scene::new(&[]);
    let laptop = scene.fleet.site("laptop");
    scene.dev("push v1 --tag web:stable --sign ci").succeeds();
    let unsigned = image_of(&scene.dev("push v2 --tag web:test").json());
    for reference in ["web:test", "v1", &unsigned] {
        agent(&laptop, &format!("pull {reference} --trust trusted"))
            .fails(Kind::Denied)
            .saying("only signed releases");
    }
    agent(&laptop, "pull web:stable --trust trusted").succeeds();
    scene.dev("tag web:stable v2 --unsigned").succeeds();
    agent(&laptop, "pull web:stable").succeeds();
    disk::assert_holds(&laptop.library().join("tags/web:stable"), &content(1));
}

#[test]
fn a_site_remembers_its_last_release_through_a_restart_and_a_lost_catalog() {
    let mut scene = Scene::new(&[]);
    for options in ["v1 --sign ci", "v2 --sign ci"] {
        scene.release(options).succeeds();
    }
    scene.fleet.tracker.kill();
    scene.fleet.lab.sh("rm -r tracker/catalog");
    scene.fleet.tracker.restart();
    scene.daemon.restart();
    scene.release("v3 --sign ci").fails(Kind::Denied).saying("--move 3");
    scene.assert_boots(2);
    scene.release("v3 --sign ci --move 3").succeeds();
    scene.assert_boots(3);
}

#[test]
fn a_push_that_another_move_overtakes_signs_again() {
    let scene = Scene::new(&[]);
    scene.fleet.lab.disk("slow", &disk::noise(9, 800_000));
    let mut slow =
        agent(&scene.fleet.site("runner"), "push slow --to paris --tag web:stable --sign ci --limit 100kB")
            .spawn();
    wait_until("the slow push to begin", || scene.daemon.log().contains("receiving"));
    slow.signal(rustix::process::Signal::STOP);
    scene.release("v1 --sign ci").succeeds();
    slow.signal(rustix::process::Signal::CONT);
    slow.wait().succeeded();
    disk::assert_same(&scene.paris.library().join("tags/web:stable"), &scene.fleet.lab.path("slow"));
}
