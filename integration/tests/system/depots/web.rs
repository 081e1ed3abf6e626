//! A depot's directory behind web servers of all manners.

use blockferry_integration::{BLOCK, Link, MIB, Nginx, Relay, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{BLOCKS, CHANGED, Scene};
use crate::fleet::{bytes, files_in, list, warnings};

#[test]
fn a_web_server_gives_all_that_the_directory_does_and_an_idle_check_takes_one_request() {
    let mut scene = Scene::new();
    scene.publish(1);
    scene.at("paris", "add v1").succeeds();
    scene.publish(2);
    let nginx = Nginx::start(&scene.lab, "");
    let relay = Relay::new(nginx.address(), Link::default());
    scene.depot = relay.url();
    let patched = scene.pull("paris", 2);
    assert!(relay.traffic().total() < (CHANGED * BLOCK / 10) as u64);
    assert_eq!(patched["requests"], 4, "the tag, the entry, the patch's head and its parcels");

    let before = relay.traffic().total();
    assert_eq!(scene.pull("paris", 2)["requests"], 1);
    assert!(relay.traffic().total() - before < 2000);
    wait_until("nginx to have logged as many", || nginx.requests().len() == 5);

    assert_eq!(scene.names(), ["v1", "v2"]);
    scene.at("oslo", "depot check").succeeds();
    scene.at("oslo", "pull v1").succeeds();
    for line in ["publish v1", "depot prune"] {
        scene.at("dev", line).fails(Kind::Usage).saying("can only be read");
    }
}

#[test]
fn a_pull_copes_with_whole_answers_redirects_passwords_and_throttling() {
    let mut scene = Scene::new();
    let content = disk::noise(1, 6 * MIB);
    // It has every other stretch, so that many ranges are wanted.
    let held = content.chunks(128 * BLOCK).step_by(2).flatten().copied().collect::<Vec<_>>();
    for (name, bytes) in [("web", &content), ("held", &held)] {
        scene.lab.disk(name, bytes);
    }
    scene.at("dev", "publish web --tag web:stable").succeeds();
    scene.lab.sh("echo 'me:{PLAIN}hush' >passwords");
    let nginx = Nginx::start(
        &scene.lab,
        "location /whole/ { alias www/; max_ranges 0; }
        location ~ ^/moved/(.*) { return 302 HTTPS/$1; }
        location /closed/ { alias www/; auth_basic depot; auth_basic_user_file passwords; }
        location /signed/ { alias www/; if ($arg_key != hush) { return 403; } }
        location /429/ { alias www/; limit_req zone=hasty; limit_req_status 429; add_header Retry-After 1 always; }
        location /503/ { alias www/; limit_req zone=hasty; }",
    );
    scene.environment.push(("SSL_CERT_FILE", "ca.pem".into()));
    let with_password = nginx.http.replace("://", "://me:hush@");
    let depots =
        ["whole", "moved", "signed?key=hush", "429", "503"].map(|path| format!("{}/{path}", nginx.http));
    for (number, depot) in depots.into_iter().chain([format!("{with_password}/closed")]).enumerate() {
        let site = format!("site-{number}");
        scene.depot = depot;
        scene.at(&site, "add held").succeeds();
        let pulled = scene.at(&site, "pull web:stable --json").succeeds();
        disk::assert_holds(&scene.link(&site), &content);
        let most = if number == 0 { 7 * MIB } else { 4 * MIB };
        assert!(
            bytes(&pulled.json(), "wire") < most
                && !pulled.to_string().replace(&scene.depot, "").contains("hush"),
            "{pulled}"
        );
    }
    ["429 /429/", "503 /503/", "302 /moved/"].iter().for_each(|words| nginx.wait_for_request(words));
    scene.depot = format!("{}/closed", nginx.http);
    scene.at("oslo", "pull web:stable").fails(Kind::Denied);
}

#[test]
fn an_error_page_in_place_of_a_pack_is_named() {
    let mut scene = Scene::new();
    let pack = scene.object(&scene.entry(&scene.publish(1))["packed"]["packs"][0]);
    let name = pack.file_name().unwrap().to_str().unwrap();
    let nginx = Nginx::start(
        &scene.lab,
        &format!(
            "location /portal/ {{ alias www/; }} location /gone/ {{ alias www/; }} location /broken/ {{ alias www/; }}
            location = /portal/objects/{name} {{ default_type text/html; return 200 '<html>Accept our terms</html>'; }}
            location = /gone/objects/{name} {{ return 404; }}
            location = /broken/objects/{name} {{ return 500; }}"
        ),
    );
    for (path, kind) in
        [("portal", Kind::Verification), ("gone", Kind::Unreachable), ("broken", Kind::Interrupted)]
    {
        scene.depot = format!("{}/{path}", nginx.http);
        scene.at(path, "pull web:stable --retry-for 1s").fails(kind).saying(name);
        assert!(files_in(&scene.site(path), "images").is_empty());
        let pulled = scene.at(path, "pull web:stable --retry-for 1s").args(["--depot", &nginx.http]).json();
        assert!(warnings(&pulled)[0].contains(name), "{pulled:#}");
        scene.assert_boots(path, 1);
    }
    // A check that could not be made is no finding of damage.
    let checked = scene.at("dev", "depot check --retry-for 1s --json").fails(Kind::Interrupted).json();
    assert_eq!(list(&checked["faults"]).len(), 1);
}

#[test]
fn a_pull_goes_on_after_a_cut_and_resumes_after_a_kill() {
    let mut scene = Scene::new();
    scene.publish(1);
    let nginx = Nginx::start(&scene.lab, "");
    let (relay, all) = (Relay::new(nginx.address(), Link::default()), (BLOCKS * BLOCK) as u64);
    scene.depot = relay.url();
    relay.cut_after(all / 2);
    scene.pull("paris", 1);
    assert!(!relay.is_armed() && relay.traffic().total() < all * 11 / 10);

    relay.go_silent_after(all * 3 / 4);
    let mut pull = scene.at("oslo", "pull web:stable").spawn();
    let arrived =
        || files_in(&scene.site("oslo"), "incoming").iter().map(|file| disk::data_bytes(file)).sum::<u64>();
    wait_until("most of it to arrive", || !relay.is_armed() && arrived() >= all / 2);
    pull.kill();
    relay.restore();
    let resumed = scene.pull("oslo", 1);
    assert!(
        bytes(&resumed, "resumed") as u64 >= all / 2 && (bytes(&resumed, "wire") as u64) < all * 6 / 10,
        "{resumed:#}"
    );
}

#[test]
fn a_depot_that_is_down_is_passed_over_or_named() {
    let scene = Scene::new();
    scene.publish(1);
    let down = blockferry_integration::Port::reserve();
    scene
        .bare("paris", &format!("pull web:stable --depot {}", down.url()))
        .fails(Kind::Interrupted)
        .saying(&down.url());
    scene.at("paris", &format!("pull web:stable --depot {}", down.url())).succeeds();
    scene.assert_boots("paris", 1);
}
