//! bita: one archive for each disk on a web server, of which a site fetches the ranges that its seeds lack.

use std::fs;

use blockferry_integration::{Nginx, Program, Relay, args, disk};

use super::Cost;
use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
};

pub(super) fn measure(bench: &Bench, case: &Case) -> Cost {
    let (lab, bita) = (bench.lab(), Program::new("bita").patience(PATIENCE));
    fs::create_dir(lab.path("www")).expect("the lab takes a directory");
    bita.clone().args(args!["compress", "--input", case.disk, lab.path("www/disk.cba")]).succeeds();
    let nginx = Nginx::start(&lab, "");
    let (relay, arrived) = (Relay::new(nginx.address(), bench.options.link()), lab.path("disk.img"));
    case.held.iter().for_each(|held| corpus::settle(held, &lab.path("")));
    let clone = bita.args(["clone"]).args(case.held.iter().flat_map(|held| args!["--seed", held]));
    let seconds =
        clone.args(args![format!("{}/disk.cba", relay.url()), arrived]).succeeds().elapsed.as_secs_f64();
    disk::assert_same(&case.disk, &arrived);
    Cost {
        bytes: relay.traffic().total(),
        seconds: Some(seconds),
        requests: Some(nginx.requests().len() as u64),
    }
}
