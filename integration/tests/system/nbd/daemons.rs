//! A daemon that exports all that its site has.

use std::collections::BTreeSet;

use blockferry_integration::{Export, Port, Program, wait_until};
use blockferry_model::failure::Kind;

use super::{Scene, at, release};
use crate::fleet::{Fleet, agent, files_in, list};

#[test]
fn a_thin_site_exports_every_image_and_tag_and_leases_each_only_while_it_is_read() {
    let scene = Scene::new();
    let _daemon = scene.paris.daemon().args(["--nbd-socket", "site.sock"]).start();
    agent(&scene.paris, "pull v1").succeeds();
    let (next, absent) = (scene.fleet.release("v2", &release(2)), scene.fleet.release("v3", &release(3)));
    agent(&scene.fleet.dev, "push v2 --to paris --stage").succeeds();
    agent(&scene.fleet.dev, "tag web:next v2").succeeds();
    let url = |name: &str| format!("nbd+unix:///{name}?socket={}", scene.file("site.sock").display());
    for (name, file) in [("web:stable", "v1"), ("web:next", "v2"), ("v2", "v2"), (&next, "v2")] {
        Export::comparing(&url(name), &scene.file(file)).succeeds();
    }
    // An image's name does not hide a tag.
    agent(&scene.fleet.dev, "add v1 --name web").succeeds();
    agent(&scene.paris, "add v1 --name web").succeeds();
    agent(&scene.fleet.dev, "tag web v2").succeeds();
    Export::comparing(&url("web"), &scene.file("v2")).succeeds();
    let listed = Program::new("nbdinfo").args(["--list", &url("")]).json();
    let names = BTreeSet::from_iter(
        list(&listed["exports"]).iter().map(|export| export["export-name"].as_str().unwrap()),
    );
    assert!(
        names.is_superset(&[&next[..], &scene.image, "web"].into()) && !names.contains(&absent[..]),
        "{names:?}"
    );
    for name in [&absent, "", "web:stabel", "../v1"] {
        assert!(!Export::comparing(&url(name), &scene.file("v3")).run().status.success(), "{name}");
    }

    let reads =
        [20, 2, 15, 7, 22, 4, 17, 9, 1].map(|mebibytes| format!("-cread {} 64k", at(mebibytes).start));
    let mut guest = Program::new("qemu-io")
        .args(["-r", "-f", "raw", &url(&next)])
        .args(reads)
        .args(["-c", "sleep 600000"])
        .spawn();
    wait_until("its boot to be kept", || !files_in(&scene.paris, "boots").is_empty());
    agent(&scene.fleet.dev, "remove v2 --at paris").fails(Kind::Conflict).saying("NBD export");
    guest.kill();
    wait_until("it to be let go", || agent(&scene.fleet.dev, "remove v2 --at paris").run().status.success());
}

#[test]
fn the_trackers_own_site_exports_too_and_with_tls_only_to_clients_of_its_authority() {
    let (port, mut fleet) = (Port::reserve(), Fleet::new());
    fleet.lab.sh(r#"
        issue() { name=$1; shift; openssl req -x509 -newkey rsa:2048 -nodes -config /dev/null -subj /CN=$name -keyout pki/$name-key.pem -out pki/$name-cert.pem "$@"; }
        mkdir pki; issue ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=keyCertSign
        for leaf in server client; do issue $leaf -CA pki/ca-cert.pem -CAkey pki/ca-key.pem -addext subjectAltName=IP:127.0.0.1; done
    "#);
    let address = port.address().to_string();
    fleet.tracker.restart_with(|tracker| tracker.args(["--nbd-listen", &address, "--nbd-tls", "pki"]));
    fleet.release("v1", &release(1));
    let sole = Export::start(&agent(&fleet.dev, "nbd v1 --listen 127.0.0.1:0 --tls pki"));
    for url in [format!("nbds://{address}/v1"), sole.url.clone()] {
        let copy = |url: String| Program::new("nbdcopy").args([&url, "-"]).run();
        assert!(
            copy(format!("{url}?tls-certificates={}", fleet.lab.path("pki").display())).stdout == release(1)
        );
        assert!(!copy(url.replace("nbds", "nbd")).status.success());
    }
}
