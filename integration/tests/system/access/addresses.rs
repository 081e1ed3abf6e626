//! A host with several addresses.

use std::{
    fs,
    net::{SocketAddr, TcpListener, TcpStream},
};

use blockferry_integration::{Program, args, delivered, disk};
use socket2::SockRef;

use super::Realm;

#[test]
#[ignore = "needs root"]
fn addresses_that_are_dead_hide_no_other() {
    let mut realm = Realm::new();
    let (ci, port) = (realm.enroll("ci", "publisher"), realm.tracker.address().port());
    let at = |last| SocketAddr::from(([127, 0, 0, last], port));
    // The resolver puts the addresses nearest to 127.0.0.1 first, so the tracker moves to the last.
    realm.tracker.kill();
    let serve = args!["serve", "--tls", "--data", realm.tracker.directory(), "--listen", at(9).to_string()];
    let tracker = realm.lab.tracker_command(serve).spawn();
    blockferry_integration::wait_until("the tracker to listen", || tracker.output().contains("://"));
    // The first address refuses, the second drops what it is sent, and the third connects and says nothing.
    let [full, _mute] = [2, 3].map(|last| TcpListener::bind(at(last)).unwrap());
    SockRef::from(&full).listen(0).unwrap();
    let _queued = TcpStream::connect(at(2)).unwrap();
    let hosts = [1, 2, 3, 9].map(|last| format!("{} ferry.test\n", at(last).ip())).concat();
    fs::write(realm.lab.path("hosts"), hosts).unwrap();

    let source = realm.lab.disk("web.img", &disk::noise(1, 9000));
    let script = r#"mount --bind hosts /etc/hosts && exec "$@""#;
    let pushed = Program::new("unshare")
        .args(args![
            "--mount",
            "sh",
            "-c",
            script,
            "sh",
            realm.lab.agent_command(["push"]).command().get_program()
        ])
        .args(args!["push", source, "--library", "ci", "--site", "ci", "--credentials", ci])
        .args(["--tracker", &format!("ferry.test:{port}")])
        .env("RESOLV_MULTI", "on")
        .in_directory(realm.lab.path(""))
        .json();
    disk::assert_same(&source, &delivered(&pushed, "production"));
}
