//! `tracker migrate`.

use blockferry_integration::{Lab, Postgres, Program, args, delivered, disk};
use blockferry_model::failure::Kind;

use super::assert_matrix;
use crate::{fleet::image_of, lab};

fn migrate(lab: &Lab, from: &str, to: &str) -> Program {
    lab.tracker_command(["migrate", "--from", from, "--to", to])
}

#[test]
fn a_catalog_goes_to_postgresql_and_back_with_its_images_tags_and_credentials() {
    let (lab, database) = (lab(), Postgres::start());
    let (url, mut images) = (database.url(), Vec::new());
    for name in ["dev", "fired"] {
        lab.tracker_command(["enroll", name, "--role", "publisher", "--data", "tracker"]).succeeds();
    }
    lab.tracker_command(["revoke", "fired", "--data", "tracker"]).succeeds();
    // Each life of the tracker must know all that the earlier ones were told.
    let mut live = |data: &str, store: &str| {
        let tracker = lab.tracker_in(lab.path(data)).args(["--tls"]).env("FERRY_STORE", store).start();
        let dev = lab.site("dev", &tracker.url()).with_env("FERRY_CREDENTIALS", "dev.pem");
        assert_matrix(&dev, &images);
        dev.agent(["list", "--credentials", "fired.pem"]).fails(Kind::Denied).saying("revoked");
        let first = 1 + 1000 * images.len() as u64;
        let labels = Vec::from_iter(first..first + 1500);
        let file = lab.disk(&format!("{first}.img"), &disk::blocks(labels.clone()));
        let pushed = dev.agent(args!["push", file]).json();
        disk::assert_same(&file, &delivered(&pushed, "production"));
        assert_eq!(pushed["bytes"]["missing"], if images.is_empty() { 1500 * 4096 } else { 1000 * 4096 });
        let before = images.last().map_or("none", |(image, _): &(String, _)| image);
        dev.agent(["tag", "web", &image_of(&pushed), "--expect", before]).succeeds();
        images.push((image_of(&pushed), labels));
        tracker
    };

    let running = live("tracker", "");
    migrate(&lab, "tracker", &url).fails(Kind::Conflict).saying("in use");
    drop(running);
    let copied = migrate(&lab, "tracker", &url).json();
    assert!(copied["authority"] == true && !copied.to_string().contains(Postgres::PASSWORD), "{copied}");
    migrate(&lab, "tracker", &url).fails(Kind::Conflict).saying("holds a catalog already");
    drop(live("tracker", &url));

    lab.tracker().program().fails(Kind::Usage).saying("give --store");
    migrate(&lab, &url, "tracker").fails(Kind::Conflict).saying("holds a catalog already");
    migrate(&lab, &url, "back").succeeds();
    std::fs::rename(lab.path("tracker/library"), lab.path("library")).unwrap();
    std::fs::remove_dir_all(lab.path("tracker")).unwrap();
    std::fs::rename(lab.path("back"), lab.path("tracker")).unwrap();
    std::fs::rename(lab.path("library"), lab.path("tracker/library")).unwrap();
    drop(live("tracker", ""));
}

#[test]
fn a_migration_that_is_cut_short_leaves_no_catalog_and_damage_is_found() {
    let (lab, database) = (lab(), Postgres::start());
    let url = database.url();
    migrate(&lab, "nothing", &url).fails(Kind::NotFound);
    migrate(&lab, &url, "nothing").fails(Kind::NotFound);
    lab.tracker_command(["check", "--store", &url]).fails(Kind::NotFound);
    assert!(!lab.path("nothing").exists());

    let tracker = lab.tracker().start();
    lab.site("dev", &tracker.url()).add(&lab.disk("web.img", &disk::blocks(1..200)));
    drop(tracker);
    assert!(!migrate(&lab, "tracker", &url).faults("migrate.name=return(crash)").run().status.success());
    assert_eq!(database.sql("SELECT count(*) FROM blockferry.fingerprint_index"), "0");
    migrate(&lab, "tracker/catalog", &url).succeeds();
    assert_eq!(database.sql("SELECT count(*) FROM blockferry.fingerprint_index"), "199");

    assert!(!migrate(&lab, &url, "back").faults("migrate.name=return(crash)").run().status.success());
    lab.tracker_in(lab.path("back")).program().fails(Kind::Usage).saying("unfinished");
    migrate(&lab, &url, "back").succeeds();
    lab.tracker_command(["check", "--data", "back"]).succeeds();

    database.sql("DELETE FROM blockferry.cluster_index");
    lab.tracker_command(["check", "--store", &url]).fails(Kind::Verification);
    migrate(&lab, &url, "damaged").fails(Kind::Verification);
    assert!(!lab.path("damaged/catalog").exists());
}
