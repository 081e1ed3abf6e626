//! What a sound server's answers come to.

use std::fs;

use blockferry_integration::{Link, MIB, Nginx, Port, Relay, delivered, disk};
use blockferry_model::failure::Kind;

use super::Scene;

#[test]
fn a_url_is_pushed_as_its_file_is_and_only_the_librarys_copy_stays() {
    let scene = Scene::new();
    scene.sh("qemu-img convert -O qcow2 www/web.img www/web.qcow2; gzip -c www/web.qcow2 > 'www/web 1.gz'");
    // Servers do call a .gz file's packing its encoding. The checksum is still that of the file.
    let nginx = Nginx::start(&scene.fleet.lab, r"location ~ \.gz$ { add_header Content-Encoding gzip; }");
    let pushed = scene.agent(&format!("push {}/web.img --tag web:stable", nginx.http)).json();
    disk::assert_holds(&delivered(&pushed, "production"), &scene.bytes);
    let checksum = scene.checksum("sha256", "'www/web 1.gz'");
    for file in ["web.qcow2".into(), format!("web%201.gz --checksum {checksum}")] {
        assert_eq!(scene.agent(&format!("add {}/{file}", nginx.http)).json()["image"], pushed["image"]);
    }
    let status = scene.agent("status web:stable").json();
    assert_eq!(
        crate::fleet::strings(&status["names"]),
        ["web.img", "web.qcow2", "web 1.gz"].map(Into::into).into()
    );
    assert!(delivered(&status, "dev").starts_with(scene.fleet.dev.library().join("images")));
    assert!(scene.unfinished().is_empty());
}

#[test]
fn an_answer_that_is_not_the_file_is_an_error_of_its_kind_and_moves_no_tag() {
    let scene = Scene::new();
    let answers = [
        (404, Kind::NotFound),
        (410, Kind::NotFound),
        (401, Kind::Denied),
        (403, Kind::Denied),
        (429, Kind::Interrupted),
        (503, Kind::Interrupted),
        (400, Kind::Other),
        (204, Kind::Other),
        (202, Kind::Other),
        (304, Kind::Other),
        (206, Kind::Other),
    ];
    let locations = answers.map(|(status, _)| format!("location /{status} {{ return {status} 'no disk'; }}"));
    let nginx = Nginx::start(&scene.fleet.lab, &locations.concat());
    for (status, kind) in answers {
        let push = scene.agent(&format!("push {}/{status} --tag web --retry-for 200ms", nginx.http));
        push.fails(kind).saying(&format!("answered {status}"));
    }
    let nobody = Port::reserve();
    scene.agent(&format!("add {}/web.img", nobody.url())).fails(Kind::Interrupted).saying("refused");
    scene.agent(&format!("add ftp://{}/web.img", nobody.address())).fails(Kind::Usage).saying("https://");
    scene.agent("status web").fails(Kind::NotFound);
    scene.assert_nothing_is_kept();
}

#[test]
fn a_page_that_comes_as_a_success_is_still_no_disk() {
    let scene = Scene::new();
    scene.sh("echo '<!DOCTYPE html><html><body>Sign in</body></html>' > www/login.img; touch www/empty.img");
    let nginx = Nginx::start(&scene.fleet.lab, "");
    for file in ["login.img", "empty.img"] {
        scene.agent(&format!("push {}/{file} --tag web", nginx.http)).fails(Kind::Usage).saying(file);
    }
    scene.assert_nothing_is_kept();
}

#[test]
fn a_download_may_name_no_other_file() {
    let scene = Scene::new();
    let nginx = Nginx::start(&scene.fleet.lab, "");
    scene.fleet.dev.push(scene.fleet.lab.path("www/web.img"));
    scene.sh("cp www/web.img dev/incoming/web.img");
    for backing in ["web.img", "$PWD/www/web.img"] {
        scene.sh(&format!("qemu-img create -f qcow2 -u -b {backing} -F raw www/over 4M"));
        scene.agent(&format!("add {}/over", nginx.http)).fails(Kind::Denied).saying("web.img");
    }
}

#[test]
fn no_password_or_signature_is_shown_or_stored() {
    let scene = Scene::new();
    let nginx = Nginx::start(&scene.fleet.lab, "location /on { return 302 /missing?signature=hush; }");
    let relay = Relay::new(nginx.http["http://".len()..].parse().unwrap(), Link::default());
    let url = |file: &str| format!("http://me:hush@{}/{file}?signature=hush#hush", relay.address());
    relay.cut_after(MIB as u64);
    let mut seen = Vec::new();
    for (line, succeeds) in [
        (format!("add {} --retry-for 0s", url("web.img")), false),
        (format!("push {}", url("web.img")), true),
        (format!("add {} {}", url("web.img"), url("on")), false),
        (format!("add {} --checksum sha256:{}", url("web.img"), "0".repeat(64)), false),
        (format!("push {}", url("web.img").replace("http", "ftp")), false),
        (format!("push {}", url("web.img").replace("hush@", "hush/hush@")), false),
        ("list".into(), true),
    ] {
        let outcome = scene.agent(&line).args(["--json"]).env("FERRY_LOG", "debug").run();
        assert_eq!(outcome.status.success(), succeeds, "{outcome}");
        seen.extend([outcome.text(), outcome.stderr]);
        for file in disk::files_under(scene.fleet.dev.library()) {
            seen.push(format!("{} {}", file.display(), String::from_utf8_lossy(&fs::read(&file).unwrap())));
        }
    }
    seen.iter().for_each(|text| assert!(!text.contains("hush"), "{text}"));
}

#[test]
fn the_next_run_goes_on_from_what_arrived_unless_the_file_has_changed() {
    let scene = Scene::new();
    let nginx = Nginx::start(&scene.fleet.lab, "");
    let relay = Relay::new(nginx.http["http://".len()..].parse().unwrap(), Link::default());
    let add = scene.agent(&format!("add {}/web.img --retry-for 0s", relay.url()));
    let interrupt = || {
        relay.cut_after(7 * MIB as u64 / 2);
        add.fails(Kind::Interrupted).saying("is kept");
        relay.traffic().down
    };
    let before = interrupt();
    let stored: u64 = scene.unfinished().iter().map(|file| disk::allocated(file)).sum();
    assert!(stored < 2 * MIB as u64, "the zeros take space: {stored}");
    scene.assert_takes(&add, &scene.bytes);
    nginx.wait_for_request("206 /web.img");
    assert!(relay.traffic().down - before < scene.bytes.len() as u64);

    interrupt();
    let next = disk::noise(3, scene.bytes.len());
    scene.fleet.lab.disk("www/web.img", &next);
    scene.sh("touch -d yesterday www/web.img");
    scene.assert_takes(&add, &next);
    assert!(scene.unfinished().is_empty());
}
