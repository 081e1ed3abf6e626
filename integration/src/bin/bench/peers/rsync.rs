//! rsync, pushing to its own daemon through the relay.

use std::{fs, net::TcpStream, path::Path, thread};

use blockferry_integration::{Port, Program, Relay, args, disk, wait_until};
use rustix::process::{getegid, geteuid};

use super::Cost;
use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
    report::median,
};

/// rsync takes one basis file, so it gets the fewest bytes and the least time of any that the site holds.
pub(super) fn measure(bench: &Bench, case: &Case, options: &[&str]) -> Cost {
    let typical = |basis: Option<&Path>| {
        let runs = bench.repeated(|| push(bench, &case.disk, basis, options));
        (runs[0].0, median(runs.iter().map(|run| run.1)))
    };
    let tries = case.held.iter().map(|basis| typical(Some(basis)));
    let best = tries.reduce(|one, other| (one.0.min(other.0), one.1.min(other.1)));
    let (bytes, seconds) = best.unwrap_or_else(|| typical(None));
    Cost { bytes, seconds: Some(seconds), requests: None }
}

fn push(bench: &Bench, source: &Path, basis: Option<&Path>, options: &[&str]) -> (u64, f64) {
    let (lab, port) = (bench.lab(), Port::reserve());
    let (site, settings, arrived) = (lab.path("site"), lab.path("rsyncd.conf"), lab.path("site/disk.img"));
    let mut text =
        format!("use chroot = no\nreverse lookup = no\nlog file = {}\n", lab.path("log").display());
    text += &format!("[site]\npath = {}\nread only = no\n", site.display());
    if geteuid().is_root() {
        // It would otherwise write as nobody.
        text += &format!("uid = 0\ngid = {}\n", getegid().as_raw());
    }
    fs::create_dir(&site).and_then(|()| fs::write(&settings, text)).expect("the scratch directory has room");
    let daemon = Program::new("rsync").args(args!["--daemon", "--no-detach", "--config", settings]);
    let mut daemon =
        daemon.args(["--address=127.0.0.1", &format!("--port={}", port.address().port())]).spawn();
    wait_until("rsync to listen", || {
        assert!(daemon.is_running(), "{}", daemon.wait());
        TcpStream::connect(port.address()).is_ok()
    });
    if let Some(basis) = basis {
        corpus::copy(basis, &arrived);
    }

    let relay = Relay::new(port.address(), bench.options.link());
    let push = Program::new("rsync").args(["-z", "--zc=zstd", "--sparse", "--fsync", "--ignore-times"]);
    let push = push.args(options).args(args![source, format!("rsync://{}/site/disk.img", relay.address())]);
    corpus::settle(source, &site);
    let elapsed = push.patience(PATIENCE).succeeds().elapsed;
    thread::sleep(bench.options.link().round_trip);
    disk::assert_same(source, &arrived);
    (relay.traffic().total(), elapsed.as_secs_f64())
}
