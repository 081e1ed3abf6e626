//! What a site runs when a tag moves there, and what the tracker tells other systems.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::TcpListener,
    path::Path,
    sync::mpsc,
    thread,
};

use blockferry_integration::{PATIENCE, wait_until};
use blockferry_model::failure::Kind;
use serde_json::Value;

use super::{IN_WAVES, Scene};
use crate::fleet::{Fleet, image_of};

fn at_canary(options: &'static [&'static str]) -> Scene {
    Scene::with(Fleet::new(), "", |site| if site == "canary" { options.into() } else { Vec::new() })
}

#[test]
fn the_hook_is_told_of_every_move_once_even_one_made_while_the_daemon_was_off() {
    let mut scene = at_canary(&[
        "--on-move",
        r#"echo "$FERRY_TAG $FERRY_OLD_IMAGE_UUID $FERRY_IMAGE_UUID $FERRY_IMAGE_LABELS" >>moves"#,
    ]);
    let wait_for_moves =
        |scene: &Scene, count| wait_until("the hook", || scene.lines("moves").len() == count);
    wait_for_moves(&scene, 1);
    scene.fleet.dev.agent(["add", "v2", "--label", "note=$(a) \"b\""]).succeeds();
    let two = image_of(&scene.dev(IN_WAVES).json());
    let one = image_of(&scene.dev("status v1").json());
    scene.stop("canary");
    scene.dev("tag web:stable --rollback").succeeds();
    scene.site("canary").agent(["list"]).succeeds();
    scene.daemon("canary").restart();
    wait_for_moves(&scene, 3);
    let labels = r#"{"note":"$(a) \"b\""}"#;
    assert_eq!(
        scene.lines("moves"),
        [
            format!("web:stable  {one} {{}}"),
            format!("web:stable {one} {two} {labels}"),
            format!("web:stable {two} {one} {{}}")
        ]
    );
}

#[test]
fn a_hook_that_fails_shows_and_rolls_the_wave_back() {
    let scene = at_canary(&[
        "--on-move",
        "echo $FERRY_IMAGE_NAME >>moves; [ $FERRY_IMAGE_NAME = v1 ] || ! echo no boot",
    ]);
    scene.dev(IN_WAVES).fails(Kind::Other).saying("canary").saying("no boot");
    assert_eq!((scene.booted(), scene.lines("moves").concat()), ([1, 1, 1], "v1v2v1".into()));

    scene.dev("tag web:stable v2 --at canary").succeeds();
    wait_until("status to show it", || scene.dev("status v2").succeeds().text().contains("no boot"));
    assert!(scene.posting("canary")["why"].as_str().unwrap().contains("no boot"));
}

#[test]
fn a_hook_that_hangs_shows_as_running_and_is_killed_with_all_that_it_started() {
    let scene = at_canary(&[
        "--hook-timeout",
        "8s",
        "--on-available",
        "[ $FERRY_IMAGE_NAME = v1 ] || { sleep 600 & echo $! >child; wait; }",
    ]);
    let mut push = scene.dev("push v2 --to canary").spawn();
    wait_until("status to show it", || scene.dev("status v2").json()["hooks"][0]["site"] == "canary");
    push.wait().failed(Kind::Other).saying("command is running").saying("killed after 8s");
    let state = Path::new("/proc").join(&scene.lines("child")[0]).join("stat");
    wait_until("its child to end", || {
        std::fs::read_to_string(&state).map_or(true, |state| state.contains(") Z"))
    });
}

#[test]
fn a_webhook_hears_of_transfers_and_rollouts_in_order_although_it_fails_at_first() {
    let (listener, (sender, posts)) = (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("http://{}/events", listener.local_addr().unwrap());
    thread::spawn(move || {
        for (number, mut client) in listener.incoming().flatten().enumerate() {
            let mut reader = BufReader::new(&client);
            let head = Vec::from_iter(
                reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()),
            );
            let header = |name| head.iter().find_map(|line| line.strip_prefix(name)).unwrap().to_owned();
            let mut body = vec![0; header("content-length: ").parse().unwrap()];
            reader.read_exact(&mut body).unwrap();
            write!(
                client,
                "HTTP/1.1 {} X\r\nconnection: close\r\ncontent-length: 0\r\n\r\n",
                if number == 0 { 503 } else { 200 }
            )
            .unwrap();
            let _ = sender.send((header("ferry-signature: sha256="), body));
        }
    });
    let mut fleet = Fleet::with_options(&["--webhook", &url]);
    fleet.tracker.restart_with(|tracker| tracker.env("FERRY_WEBHOOK_SECRET", "hush"));
    let scene = Scene::with(fleet, "", |_| Vec::new());
    scene.dev("rollout web:stable v2 --wave canary --check false").fails(Kind::Other);

    let mut events = Vec::<Value>::new();
    while events.last().is_none_or(|event| event["event"] != "rollout.rolled-back") {
        let (signature, body) = posts.recv_timeout(PATIENCE).unwrap();
        std::fs::write(scene.fleet.lab.path("body"), &body).unwrap();
        assert!(scene.fleet.lab.sh("openssl dgst -sha256 -hmac hush body").ends_with(&signature));
        events.push(serde_json::from_slice(&body).unwrap());
    }
    assert!(
        events[0] == events[1] && events[0]["event"] == "transfer.done" && events[0]["status"] == "available",
        "{events:#?}"
    );
    assert!(events.iter().all(|event| event["event"] != "transfer.failed"), "{events:#?}");
    let stages =
        Vec::from_iter(events.iter().filter_map(|event| event["event"].as_str()?.strip_prefix("rollout.")));
    assert_eq!(stages, ["fetching", "moving", "checking", "returning", "rolled-back"]);
}
