//! The forms that a signing key comes in, and OpenSSH's view of what it signs.

use std::fs;

use blockferry_integration::{Port, Program, args, wait_until};
use blockferry_model::failure::Kind;

use super::Scene;
use crate::{
    fleet::{Fleet, agent, list},
    manual::{block, page, shell},
};

#[test]
fn ssh_keygen_verifies_a_release_of_each_kind_of_key_as_the_manual_says() {
    let scene = Scene::new(&[]);
    let lab = &scene.fleet.lab;
    let verify = shell(lab).env("FERRY_TRACKER", scene.fleet.tracker.url());
    let verify = verify.args([block(&page("docs/releases.md"), "Checking a release by hand").1]);
    for (number, kind) in (1..).zip(["ed25519", "ecdsa", "rsa"]) {
        lab.sh(&format!("ssh-keygen -q -t {kind} -N '' -f {kind}; echo web-ci $(cat {kind}.pub) | tee trusted > allowed_signers"));
        let pushed = scene.release(&format!("v{number} --sign {kind} --expires 1d")).json();
        scene.assert_boots(number);
        assert_eq!(pushed["releases"][0]["move"], number);
        assert!(verify.succeeds().text().contains("Good \"blockferry:web:stable\" signature for web-ci"));
    }
    lab.sh("echo web-ci $(cat ops.pub) > allowed_signers");
    assert!(!verify.run().status.success());
}

#[test]
fn a_key_is_read_from_a_variable_however_a_secret_store_has_left_it() {
    let scene = Scene::new(&[]);
    let key = fs::read_to_string(scene.fleet.lab.path("ci")).unwrap();
    let forms = [
        key.replace('\n', "\r\n"),
        key.replace('\n', " "),
        key.replace('\n', "\\n"),
        scene.fleet.lab.sh("base64 -w0 ci"),
    ];
    for form in &forms {
        scene.release("v1 --sign env:KEY").env("KEY", form).succeeds();
    }
    scene.release("v2").env("FERRY_SIGN", &key).succeeds();
    scene.assert_boots(2);
    scene.dev("push v3").env("FERRY_SIGN", &key).succeeds();

    let cut = scene.release("v3").env("FERRY_SIGN", &key[..200]).fails(Kind::Usage).saying("damaged");
    assert!(!cut.stderr.contains(&key[40..70]), "{cut}");
    for (line, words) in [
        ("push v3 --tag web:stable --sign env:UNSET", "not set"),
        ("push v3 --tag web:stable --sign ", "neither a file nor"),
        ("push v3 --tag web:stable --sign trusted", "holds no OpenSSH key"),
        ("push v3 --sign ci", "needs --tag"),
        ("push v3 --tag web:stable --expires 1d", "need --sign"),
    ] {
        scene.dev(line).fails(Kind::Usage).saying(words);
    }
}

#[test]
fn ssh_agent_signs_for_a_public_key_and_for_one_with_a_passphrase() {
    let scene = Scene::new(&[]);
    let (lab, socket) = (&scene.fleet.lab, scene.fleet.lab.path("socket"));
    scene.release("v1 --sign ci.pub").fails(Kind::Denied).saying("SSH_AUTH_SOCK");
    let _agent = Program::new("ssh-agent").args(args!["-D", "-a", socket]).spawn();
    wait_until("ssh-agent to listen", || socket.exists());
    let release = |options| scene.release(options).env("SSH_AUTH_SOCK", &socket);
    release("v1 --sign ci.pub").fails(Kind::Denied).saying("does not hold it");

    lab.sh("ssh-keygen -q -t rsa -N '' -f rsa; echo rsa $(cat rsa.pub) >> trusted
        SSH_AUTH_SOCK=socket ssh-add -q ops rsa ci; rm rsa; ssh-keygen -q -p -N hush-hush -f ci");
    for (number, options) in (1..).zip(["v1 --sign ci.pub", "v2 --sign ci", "v3 --sign rsa.pub"]) {
        release(options).succeeds();
        scene.assert_boots(number);
    }
}

#[test]
fn status_history_and_the_page_show_who_signed() {
    let port = Port::reserve();
    let fleet = Fleet::with_options(&["--http", &port.address().to_string()]);
    let scene = Scene::with(fleet.site("paris"), fleet, &[]);
    let (lab, dev) = (&scene.fleet.lab, &scene.fleet.dev);
    scene.release("v1 --sign ci").env("USER", "<b>").succeeds();
    let key = lab.sh("ssh-keygen -l -f ci.pub | cut -d ' ' -f 2");
    for shown in [agent(dev, "status web:stable"), dev.tracker(["history"])] {
        assert!(shown.succeeds().text().contains(&format!("by <b>@dev ({key})")));
    }
    assert_eq!(list(&agent(dev, "status web:stable").json()["releases"])[0]["signatures"][0]["key"], key);
    let page = lab.sh(&format!("curl -s {}", port.url()));
    assert!(page.contains(&format!("@dev ({key})")) && !page.contains("<b>@dev"), "{page}");
}
