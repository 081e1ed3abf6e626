//! `--dry-run`, `--limit` and `status --wait`.

use blockferry_integration::{BLOCK, MIB, disk};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, bytes, contents, image_of};

#[test]
fn a_dry_run_prints_the_plan_and_moves_no_blocks() {
    let fleet = Fleet::new();
    let old = fleet.release("web-1.img", &disk::blocks(1..=75));
    let new = fleet.build("web-2.img", &disk::blocks(1..=100));
    let before = contents(&fleet.production);
    let shown = agent(&fleet.dev, "push web-2.img --dry-run").succeeds().text();
    let rows: Vec<_> =
        shown.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    for (row, holder, size) in
        [("production reuse production", &old, "307.2 kB"), ("production send dev", &new, "102.4 kB")]
    {
        assert!(
            rows.iter()
                .any(|shown| shown.starts_with(row) && shown.contains(&holder[..8]) && shown.ends_with(size)),
            "{shown}"
        );
    }
    let plan = agent(&fleet.dev, "push web-2 --dry-run").json();
    assert_eq!([bytes(&plan, "reused"), bytes(&plan, "missing")], [75 * BLOCK, 25 * BLOCK]);
    assert!(bytes(&plan, "wire") < 3 * BLOCK, "{plan}");
    assert_eq!(plan["sites"]["production"]["status"], "absent");
    assert_eq!(contents(&fleet.production), before);
}

/// A loaded machine can only make these slower, so only that side is checked.
#[test]
fn a_limit_is_never_exceeded_however_many_links_share_it() {
    let fleet = Fleet::new();
    let _paris = fleet.served("paris");
    fleet.build("web.img", &disk::noise(1, MIB / 2));
    let commands = [
        (&fleet.dev, "push web --to production --to paris --limit 8Mbit"),
        (&fleet.site("tokyo"), "pull web --limit 1MB/s"),
    ];
    for (site, line) in commands {
        let result = agent(site, line).json();
        let rate = bytes(&result, "wire") as f64 / result["seconds"].as_f64().unwrap();
        assert!(rate < 1_050_000.0, "{result}");
    }
}

#[test]
fn status_waits_for_an_image_that_has_yet_to_be_built() {
    let fleet = Fleet::new();
    let watcher = fleet.site("watcher");
    let mut waiting = agent(&watcher, "status web --wait available --timeout 10m --json").spawn();
    let image = fleet.build("web.img", &disk::blocks(1..9));
    agent(&fleet.dev, "push web --stage").succeeds();
    agent(&watcher, "status web --wait reconstitutable").succeeds();
    agent(&watcher, "status web --wait available --timeout 300ms")
        .fails(Kind::Interrupted)
        .saying("not available at production");
    assert!(waiting.is_running());

    fleet.dev.push(&image);
    let status = waiting.wait().succeeded().json();
    assert_eq!((image_of(&status), &status["sites"]["production"]["status"]), (image, &"available".into()));
}

#[test]
fn status_waits_for_an_image_to_leave_its_last_site() {
    let fleet = Fleet::new();
    let image = fleet.build("web.img", &disk::blocks(1..9));
    let wait = agent(&fleet.site("watcher"), &format!("status {image} --wait absent --at dev"));
    wait.clone().args(["--timeout", "200ms"]).fails(Kind::Interrupted);
    agent(&fleet.dev, "remove web").succeeds();
    wait.succeeds();
}
