//! Libraries as real hosts have them: read-only, spread over file systems, crowded, or oddly named.

use std::{ffi::OsStr, fs, os::unix::ffi::OsStrExt};

use blockferry_integration::{BLOCK, MIB, Program, args, delivered, disk};
use blockferry_model::failure::Kind;

use super::{assert_builds, audit, bytes, image_of, mount::Mount};
use crate::fleet::{Fleet, agent, files_in, list};

#[test]
#[ignore = "needs root"]
fn a_read_only_library_is_verified_and_gives_its_images_and_so_does_a_copy_of_it() {
    let fleet = Fleet::new();
    let contents = [1..50, 20..80].map(disk::blocks);
    let images = [fleet.release("base", &contents[0]), fleet.build("web", &contents[1])];
    agent(&fleet.dev, "push web --stage").succeeds();
    let copy = fleet.lab.path("copy");
    Program::new("cp").args(args!["-a", fleet.production.library(), copy]).succeeds();
    fs::remove_dir_all(copy.join("locks")).unwrap();
    for (name, directory) in [("original", fleet.production.library()), ("copied", &copy)] {
        let mount = Mount::read_only(fleet.lab.path(name), directory);
        let site = fleet.lab.site_in(mount.path().into(), "production", &fleet.tracker.url());
        assert_eq!(agent(&site, "verify").succeeds().text().matches("  ok").count(), 2);
        images.iter().zip(&contents).for_each(|(image, content)| assert_builds(&site, image, content));
        agent(&site, &format!("reconstitute web --output {name}.qcow2 --format qcow2")).succeeds();
        agent(&site, "reconstitute web").fails(Kind::Denied).saying("Read-only");
        if name == "copied" {
            disk::patch(&copy.join(format!("images/{}.img", images[0])), 30 * BLOCK as u64, b"rot");
            agent(&site, "verify").fails(Kind::Verification);
            agent(&site, "reconstitute web --output -").fails(Kind::Verification);
        } else {
            agent(&site, "reconstitute base").succeeds();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn images_on_another_file_system_arrive_resume_and_leave_nothing_behind() {
    let fleet = Fleet::new();
    let (site, content) = (fleet.site("paris"), disk::noise(1, 4 * MIB));
    let mount = Mount::memory(site.library().join("images"), 2 * MIB);
    let (image, pull) = (fleet.release("web", &content), agent(&site, "pull web"));
    pull.fails(Kind::NoSpace);
    mount.resize(16 * MIB);
    pull.clone().faults("publish.sync=return(eio)").fails(Kind::Other);
    let pulled = pull.json();
    assert_eq!(bytes(&pulled, "resumed"), content.len());
    disk::assert_holds(&delivered(&pulled, "paris"), &content);

    let other = fleet.release("other", &disk::noise(2, MIB));
    agent(&site, "pull other").faults("publish.sync=return(eio)").fails(Kind::Other);
    site.agent(["remove", &other]).succeeds();
    audit::assert_in_order(&site, "paris", &[(image, content)].into());
}

#[test]
fn an_image_is_built_from_more_holders_than_files_may_be_open() {
    const HOLDERS: u64 = 110;
    let fleet = Fleet::new();
    let site = fleet.site("paris").through(r#"ulimit -n 96; exec "$0" "$@""#);
    fs::create_dir(fleet.lab.path("store")).unwrap();
    (1..=HOLDERS).for_each(|label| drop(fleet.lab.disk(&format!("store/{label}"), &disk::blocks([label]))));
    agent(&site, "add store").succeeds();
    let content = disk::blocks((1..=HOLDERS + 1).chain((1..=HOLDERS).rev()));
    let image = fleet.release("web", &content);

    let staged = agent(&site, "pull web --stage").json();
    assert_eq!((bytes(&staged, "missing"), list(&staged["warnings"]).len()), (BLOCK, 0), "{staged:#}");
    assert_builds(&site, &image, &content);
    let pulled = agent(&site, "pull web").json();
    assert_eq!(bytes(&pulled, "missing"), 0);
    disk::assert_holds(&delivered(&pulled, "paris"), &content);
}

#[test]
fn paths_that_are_not_utf8_work_like_any_other() {
    let fleet = Fleet::new();
    let odd = |name: &[u8]| fleet.lab.path(OsStr::from_bytes(name));
    let site = fleet.lab.site_in(odd(b"biblioth\xe8que"), "paris", &fleet.tracker.url());
    fs::create_dir(odd(b"d\xe9p\xf4t")).unwrap();
    for (label, options) in [(1, &[][..]), (2, &["--copy"]), (3, &["--format", "raw"])] {
        let (file, content) =
            (odd(&[b"d\xe9p\xf4t/caf\xe9", &[b'0' + label as u8][..]].concat()), disk::blocks([label]));
        disk::write(&file, &content);
        let pushed = site.agent(args!["push", file, "--tag", "web"]).args(options).json();
        disk::assert_holds(&delivered(&pushed, "production"), &content);
        disk::assert_holds(&site.library().join("tags/web"), &content);
        let again = site.agent(args!["add", file]).args(options).json();
        assert_eq!((image_of(&again), &again["scanned"]), (image_of(&pushed), &false.into()));
    }
    agent(&site, "verify").succeeds();
    assert_eq!(files_in(&site, "images").len(), 1);

    let [raw, base, overlay] =
        [&b"d\xe9p\xf4t/caf\xe91"[..], b"d\xe9p\xf4t/b\xe2se", b"d\xe9p\xf4t/\xfcber"].map(odd);
    Program::new("qemu-img").args(args!["convert", "-O", "qcow2", raw, base]).succeeds();
    let backing = args!["-b", OsStr::from_bytes(b"b\xe2se"), "-F", "qcow2", overlay];
    Program::new("qemu-img").args(["create", "-f", "qcow2"]).args(backing).succeeds();
    let other = fleet.site("tokyo");
    assert_builds(&other, &other.add(&overlay), &disk::blocks([1]));
}
