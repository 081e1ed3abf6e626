//! A depot among a tracker's sources.

use std::fs;

use blockferry_integration::{BLOCK, delivered, disk};
use blockferry_model::failure::Kind;

use super::{CHANGED, release};
use crate::fleet::{Fleet, agent, bytes};

#[test]
fn a_site_that_was_down_gets_the_release_after_the_pipeline_has_gone() {
    let fleet = Fleet::with_options(&["--depot", "www"]);
    let (paris, laptop) = (fleet.site("paris"), fleet.site("laptop"));
    let run_pipeline = |number: usize| {
        let (runner, file) = (
            fleet.site(&format!("runner-{number}")),
            fleet.lab.disk(&format!("v{number}"), &release(number)),
        );
        agent(&runner, &format!("publish v{number} --tag web:stable --depot www")).succeeds();
        agent(&runner, &format!("add v{number}")).succeeds();
        fs::remove_file(file).unwrap();
        fs::remove_dir_all(runner.library()).unwrap();
    };
    run_pipeline(1);
    disk::assert_holds(&delivered(&agent(&paris, "pull v1").json(), "paris"), &release(1));

    run_pipeline(2);
    let _daemon = paris.daemon().start();
    let pushed = agent(&laptop, "push v2 --to paris --tag web:stable").json();
    disk::assert_holds(&paris.library().join("tags/web:stable"), &release(2));
    assert!(bytes(&pushed, "wire") < CHANGED * BLOCK / 4, "{pushed:#}");

    run_pipeline(3);
    fs::remove_dir_all(fleet.lab.path("www")).unwrap();
    agent(&laptop, "push v3 --to paris").fails(Kind::Unreachable).saying("No depot stands in");
}
