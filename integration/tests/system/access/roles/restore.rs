//! Revocations that are newer than the backup that a tracker is restored from.

use std::{
    fs,
    os::unix::fs::{MetadataExt, chown},
};

use blockferry_integration::{Daemon, Program};
use blockferry_model::failure::Kind::Denied;

use super::Realm;

/// A stopped tracker that has revoked `fired` since it was backed up to `backup`.
fn revoked_after_a_backup() -> Realm {
    let mut realm = Realm::new();
    // The backup has an earlier revocation of the same name.
    realm.operator(&["revoke", "fired"]).succeeds();
    realm.enroll("fired", "reader");
    realm.operator(&["backup", "backup"]).succeeds();
    realm.operator(&["revoke", "fired"]).succeeds();
    realm.tracker.kill();
    realm
}

fn call(realm: &Realm, tracker: &Daemon) -> Program {
    realm.lab.site("desk", &tracker.url()).agent(["list", "--credentials", "fired.pem"])
}

#[test]
fn a_tracker_that_serves_from_the_backup_takes_them_from_the_old_directory() {
    let realm = revoked_after_a_backup();
    let restored = realm.lab.tracker_in(realm.lab.path("backup")).args(["--tls"]).start();
    call(&realm, &restored).fails(Denied).saying("revoked");
    assert!(!restored.log().contains("work again"), "{}", restored.log());
}

#[test]
fn they_outlive_a_migration_from_the_backup() {
    let mut realm = revoked_after_a_backup();
    fs::remove_dir_all(realm.lab.path("tracker/catalog")).unwrap();
    // Under another name, the backup cannot find its origin.
    fs::rename(realm.lab.path("tracker"), realm.lab.path("moved")).unwrap();
    realm.lab.tracker_command(["migrate", "--from", "backup", "--to", "moved"]).succeeds();
    fs::rename(realm.lab.path("moved"), realm.lab.path("tracker")).unwrap();
    realm.tracker.restart();
    call(&realm, &realm.tracker).fails(Denied).saying("revoked");
}

#[test]
fn where_all_else_is_lost_the_first_start_says_to_revoke_again() {
    let mut realm = revoked_after_a_backup();
    fs::remove_dir_all(realm.tracker.directory()).unwrap();
    fs::rename(realm.lab.path("backup"), realm.tracker.directory()).unwrap();
    realm.operator(&["check"]).succeeds();
    realm.operator(&["revoke", "fired"]).succeeds();
    realm.tracker.restart();
    assert!(realm.tracker.log().contains("revoked since then work again"), "{}", realm.tracker.log());
    call(&realm, &realm.tracker).fails(Denied).saying("revoked");
    realm.tracker.restart();
    assert!(!realm.tracker.log().contains("backup"), "{}", realm.tracker.log());
}

#[test]
#[ignore = "needs root"]
fn what_root_notes_belongs_to_the_trackers_user() {
    let realm = Realm::new();
    let authority = realm.tracker.directory().join("authority");
    chown(&authority, Some(4711), Some(4712)).unwrap();
    realm.enroll("ci", "reader");
    realm.operator(&["revoke", "ci"]).succeeds();
    for name in ["enrolled", "enrolled/ci", "revoked", "revoked/ci"] {
        let noted = authority.join(name).metadata().unwrap();
        assert_eq!((noted.uid(), noted.gid()), (4711, 4712), "{name}");
    }
}
