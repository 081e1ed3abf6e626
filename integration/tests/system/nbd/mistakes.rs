//! An export that cannot be what was asked for says so at once.

use blockferry_model::failure::Kind;

use super::{Scene, release};
use crate::fleet::agent;

#[test]
fn a_wrong_export_says_what_to_do_and_touches_nothing() {
    let scene = Scene::new();
    scene.fleet.build("runner-only", &release(2));
    scene.fleet.lab.disk("unadded.img", &release(3));
    let _export = scene.export("v1 --fill never");
    let cases = [
        ("nbd v1", Kind::Usage, "--socket"),
        ("nbd v1 --socket a --listen 127.0.0.1:0", Kind::Usage, "cannot be used"),
        ("nbd v1 --listen 0.0.0.0:0", Kind::Usage, "--tls DIR"),
        ("nbd v1 --listen 10809", Kind::Usage, "write it like"),
        ("nbd v1 --listen 127.0.0.1:0 --tls nowhere", Kind::Usage, "nowhere"),
        ("nbd v1 --socket nbd.sock", Kind::Conflict, "nbd.sock"),
        ("nbd v1 --socket v1", Kind::Conflict, "v1"),
        ("nbd v9 --socket other.sock", Kind::NotFound, "v9"),
        ("nbd v9 --socket other.sock --depot nowhere", Kind::NotFound, "nowhere"),
        ("nbd unadded.img --socket other.sock", Kind::NotFound, "`agent add`"),
        ("publish absent.img --depot disks", Kind::NotFound, "no such file"),
        ("nbd runner-only --socket other.sock", Kind::Unreachable, "agent serve"),
        ("serve --listen 127.0.0.1:0 --nbd-listen 0.0.0.0:0", Kind::Usage, "--nbd-tls"),
    ];
    for (line, kind, advice) in cases {
        agent(&scene.paris, line).fails(kind).saying(advice);
    }
    assert!(std::fs::read(scene.file("v1")).unwrap() == release(1) && !scene.file("other.sock").exists());
}
