//! A catalog's way from format 1 to the latest, and trackers that are running when its format is raised.

use std::{fs, net::TcpListener, path::Path};

use blockferry_integration::{BLOCK, Lab, Port, Postgres, Program, args, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{super::rows::Rows, assert_usable, assert_usable_with};

/// A lab whose `tracker` directory is as the first release left it.
fn lab_in_format_1() -> Lab {
    let (lab, archive) =
        (crate::lab(), Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1.tar.gz"));
    Program::new("tar").args(args!["-xzf", archive, "--no-same-owner", "-C", lab.path("")]).succeeds();
    lab
}

/// The same, with its catalog in a database that has only the first release's schema.
fn database_in_format_1() -> (Lab, Postgres) {
    let (lab, database) = (lab_in_format_1(), Postgres::start());
    lab.tracker_command(["migrate", "--from", "tracker", "--to", &database.url()]).succeeds();
    database.sql("DROP FUNCTION blockferry.refuse_first_release CASCADE; DELETE FROM blockferry.migrations WHERE version > 1");
    (lab, database)
}

fn format_in(data: &Path) -> u8 {
    Rows::of(data).get(b"\0format").unwrap()[0]
}

/// The catalog's format, and the schema's version.
fn versions_in(database: &Postgres) -> String {
    database.sql(
        "SELECT get_byte(value, 0) || ' ' || (SELECT max(version) FROM blockferry.migrations)
         FROM blockferry.meta WHERE key = 'format'",
    )
}

fn crashes_in_step(lab: &Lab, store: &str, step: usize) {
    let fault = format!("catalog.upgrade={step}*off->return(crash)");
    let outcome = lab.tracker().env("FERRY_STORE", store).program().faults(&fault).run();
    assert_eq!(outcome.status.code(), None, "{outcome}");
}

#[test]
fn an_upgrade_that_crashes_is_finished_at_the_next_start() {
    let lab = lab_in_format_1();
    for step in [0, 1, 1] {
        crashes_in_step(&lab, "", step);
        assert_eq!(format_in(&lab.path("tracker")), 2);
        assert!(Rows::of(&lab.path("tracker")).get(b"\0upgrade").is_some());
    }
    assert_usable(&lab);
    assert_eq!(Rows::of(&lab.path("tracker")).get(b"\0upgrade"), None);
}

#[test]
fn only_serving_upgrades_a_catalog_and_a_backup_of_format_1_is_restored() {
    let lab = lab_in_format_1();
    let on_data = |command: &[&str]| lab.tracker_command(command).args(["--data", "tracker"]);
    assert!(on_data(&["sites"]).succeeds().text().contains("production"));
    on_data(&["revoke", "dev"]).succeeds();
    on_data(&["backup", "backup"]).succeeds();
    lab.tracker_command(["check", "--data", "backup"]).succeeds();
    lab.tracker_command(["migrate", "--from", "tracker", "--to", "copy"]).succeeds();
    assert_eq!(["tracker", "backup", "copy"].map(|data| format_in(&lab.path(data))), [1; 3]);

    fs::remove_dir_all(lab.path("tracker/catalog")).unwrap();
    fs::rename(lab.path("backup/catalog"), lab.path("tracker/catalog")).unwrap();
    assert_usable(&lab);
    assert_eq!(format_in(&lab.path("tracker")), 2);
}

#[test]
fn an_upgrade_in_postgresql_survives_a_crash_and_shuts_out_the_first_release() {
    let (lab, database) = database_in_format_1();
    let url = database.url();
    // Like a tracker of the first release, psql does not say that it checks the format.
    let rewrite =
        |table: &str| Postgres::psql(&url, &format!("UPDATE blockferry.{table} SET value = value")).run();
    for command in [&["check"][..], &["sites"], &["backup", "backup"], &["enroll", "ci", "--role", "reader"]]
    {
        lab.tracker_command(command).args(["--store", &url]).succeeds();
    }
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let listen = taken.local_addr().unwrap().to_string();
    lab.tracker_command(["serve", "--data", "late", "--store", &url, "--listen", &listen])
        .fails(Kind::Conflict);
    assert_eq!(versions_in(&database), "1 1");
    rewrite("libraries").succeeded();

    crashes_in_step(&lab, &url, 1);
    assert_eq!(versions_in(&database), "2 2");
    for refused in ["libraries", "transfers"].map(rewrite) {
        assert!(!refused.status.success(), "{refused}");
        refused.saying("upgrade Blockferry");
    }
    assert_usable_with(&lab, &url);
}

#[test]
fn a_tracker_whose_format_is_raised_under_it_writes_nothing_more_and_sends_its_callers_away() {
    let (lab, database, port) = (crate::lab(), Postgres::start(), Port::reserve());
    let setup =
        lab.tracker().env("FERRY_STORE", database.url()).args(["--http", &port.address().to_string()]);
    let (tracker, spare) =
        (setup.start(), lab.tracker_in(lab.path("spare")).args(["--site", "spare"]).start());
    let health = || {
        Program::new("curl")
            .args(["-s", "-w", "%{http_code}", &format!("{}/health", port.url())])
            .succeeds()
            .text()
    };
    let dev = lab.site("dev", &tracker.url());
    dev.push(lab.disk("1.img", &disk::noise(1, BLOCK)));
    assert!(health().ends_with("200"));

    // As a tracker would, this waits for the changes that have already checked the format.
    database.sql(
        "SELECT pg_advisory_xact_lock(x'6665727279000000'::bigint + stripe) FROM generate_series(0, 15) AS stripe;
         UPDATE blockferry.meta SET value = '\\x03' WHERE key = 'format'",
    );
    let rows = || {
        let tables = ["meta", "libraries", "transfers", "holdings", "images", "nodes", "tags"];
        tables.map(|table| database.sql(&format!("SELECT xmin, * FROM blockferry.{table} ORDER BY key")))
    };
    let before = rows();
    wait_until("the tracker to notice by itself", || tracker.log().contains("has format 3"));
    assert!(health().contains("upgrade Blockferry") && health().ends_with("503"), "{}", health());
    let file = lab.disk("2.img", &disk::noise(2, BLOCK));
    // The tracker also ends each connection after a while, which a slow call may meet instead.
    for command in [dev.agent(["list"]), dev.agent(args!["push", file, "--retry-for", "0s"])] {
        wait_until("a caller to be told why", || {
            let said = command.fails(Kind::Interrupted).stderr;
            said.contains("has format 3") && said.contains("upgrade Blockferry")
        });
    }
    let both = lab.site("desk", &format!("{},{}", tracker.url(), spare.url()));
    assert_eq!(both.tracker(["sites"]).json()["sites"][0]["site"], "spare");
    lab.tracker_in(lab.path("late"))
        .env("FERRY_STORE", database.url())
        .program()
        .fails(Kind::Other)
        .saying("has format 3");
    assert_eq!(rows(), before);
}
