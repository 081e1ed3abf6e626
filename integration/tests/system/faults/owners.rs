//! A library that root, its daemon's user and a hypervisor all have a hand in.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
    path::Path,
};

use blockferry_integration::{Program, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{audit, image_of, mount::Mount};
use crate::fleet::{Fleet, agent, files_in};

const DAEMON: u32 = 61_001;
const HYPERVISOR: u32 = 61_002;

/// With the umask of the packaged units. The program is reached by a descriptor, since its directory may be root's alone.
pub(super) fn as_user(site: &Site, user: u32) -> Site {
    site.through(&format!(
        r#"umask 027; exec setpriv --reuid {user} --regid {user} --clear-groups /proc/self/fd/9 "$@" 9<"$0""#
    ))
}

/// Makes the site's directory as systemd does.
pub(super) fn packaged(fleet: &Fleet, site: &Site) -> Site {
    fs::set_permissions(fleet.lab.path(""), PermissionsExt::from_mode(0o755)).unwrap();
    fs::create_dir_all(site.library()).unwrap();
    fs::set_permissions(site.library(), PermissionsExt::from_mode(0o750)).unwrap();
    chown(site.library(), Some(DAEMON), Some(DAEMON)).unwrap();
    as_user(site, DAEMON)
}

fn can_read(user: u32, group: u32, file: &Path) -> bool {
    let ids = [format!("--reuid={user}"), format!("--regid={group}")];
    Program::new("setpriv")
        .args(ids)
        .args(args!["--clear-groups", "head", "-c1", file])
        .run()
        .status
        .success()
}

/// Does what libvirt does as it starts a machine.
#[track_caller]
fn assert_outlasts_a_new_owner(fleet: &Fleet, image: &str, file: &Path) {
    chown(file, Some(HYPERVISOR), Some(HYPERVISOR)).unwrap();
    assert!(
        can_read(DAEMON, DAEMON, file) && can_read(61_003, DAEMON, file) && !can_read(61_003, 61_003, file)
    );
    let changed = file.metadata().unwrap().ctime_nsec();
    wait_until("the file to be read again", || {
        audit::records(&fleet.lab.path("paris"))[image]["files"][0]["stamp"]["changed"][1] == changed
    });
    agent(&fleet.dev, &format!("status {image} --wait available --at paris")).succeeds();
}

#[test]
#[ignore = "needs root"]
fn an_image_stays_available_when_a_hypervisor_takes_its_file() {
    let fleet = Fleet::new();
    let mut daemon = packaged(&fleet, &fleet.site("paris")).daemon().start();
    let [new, old] = [1, 2].map(|label| {
        let image = fleet.build(&format!("web-{label}"), &disk::blocks([label]));
        let file = delivered(&fleet.dev.agent(["push", &image, "--to", "paris"]).json(), "paris");
        (image, file)
    });
    assert_outlasts_a_new_owner(&fleet, &new.0, &new.1);

    // As the first release published it.
    rustix::fs::removexattr(&old.1, "system.posix_acl_access").unwrap();
    agent(&fleet.site("paris"), "verify").succeeds();
    daemon.restart();
    let has_list = || rustix::fs::getxattr(&old.1, "system.posix_acl_access", &mut [0; 256][..]).is_ok();
    wait_until("the daemon to protect it", has_list);
    assert_outlasts_a_new_owner(&fleet, &old.0, &old.1);
}

#[test]
#[ignore = "needs root"]
fn what_root_writes_to_a_library_has_the_librarys_owner_and_mode() {
    let fleet = Fleet::new();
    let (paris, base) = (fleet.site("paris"), fleet.release("base", &disk::blocks(1..50)));
    let (own, root) = (packaged(&fleet, &paris), paris.through(r#"umask 077; exec "$0" "$@""#));
    fleet.release("web", &disk::blocks(20..80));
    fleet.lab.disk("copied", &disk::blocks([99]));
    for command in
        ["pull base", "pull web --stage", "add copied --copy", "pin base", "tag stable base", "verify"]
    {
        agent(&root, command).succeeds();
    }
    for file in disk::files_under(paris.library()).iter().filter(|file| !file.is_symlink()) {
        for (path, mode) in [(&**file, 0o440), (file.parent().unwrap(), 0o550)] {
            let found = path.metadata().unwrap();
            assert_eq!((found.uid(), found.gid(), found.mode() & 0o577), (DAEMON, DAEMON, mode), "{path:?}");
        }
    }
    let _daemon = own.daemon().start();
    agent(&fleet.dev, "push web --to paris").succeeds();
    own.agent(["remove", &base]).fails(Kind::Conflict).saying("pinned");
}

#[test]
#[ignore = "needs root"]
fn a_daemon_starts_and_receives_beside_files_that_it_may_not_read() {
    let fleet = Fleet::new();
    let paris = packaged(&fleet, &fleet.site("paris"));
    let images = [1, 2].map(|label| fleet.release(&format!("web-{label}"), &disk::blocks([label, 7])));
    images.iter().for_each(|image| drop(paris.agent(["pull", image]).succeeds()));
    for name in [format!("records/{}.json", images[0]), format!("images/{}.img", images[1])] {
        let path = paris.library().join(name);
        rustix::fs::removexattr(&path, "system.posix_acl_access").ok();
        chown(&path, Some(0), Some(0)).unwrap();
    }
    let _daemon = paris.daemon().start();
    fleet.build("web-3", &disk::blocks([1, 2, 3, 7]));
    for (name, labels) in [("web-3", vec![1, 2, 3, 7]), ("web-2", vec![2, 7])] {
        let pushed = fleet.dev.agent(["push", name, "--to", "paris"]).json();
        disk::assert_holds(&delivered(&pushed, "paris"), &disk::blocks(labels));
    }
}

#[test]
#[ignore = "needs root"]
fn on_btrfs_removal_spares_what_another_users_qemu_has_open() {
    let fleet = Fleet::new();
    let device = fleet.lab.path("btrfs");
    fs::File::create(&device).unwrap().set_len(128 << 20).unwrap();
    Program::new("mkfs.btrfs").args(args!["-q", device]).succeeds();
    let _mount = Mount::device(fleet.lab.path("paris"), &device);
    let paris = packaged(&fleet, &fleet.site("paris"));
    fleet.release("web", &disk::blocks(1..50));
    let pulled = agent(&paris, "pull web").json();
    let (overlay, socket) = (fleet.lab.path("vm.qcow2"), fleet.lab.path("socket"));
    let backing = args!["-b", delivered(&pulled, "paris"), "-F", "raw", overlay];
    Program::new("qemu-img").args(["create", "-f", "qcow2"]).args(backing).succeeds();
    let mut machine =
        Program::new("qemu-nbd").args(args!["--persistent", "--socket", socket, overlay]).spawn();
    let address = format!("nbd+unix:///?socket={}", socket.display());
    wait_until("qemu to serve", || Program::new("qemu-img").args(["info", &address]).run().status.success());

    let remove = paris.agent(["remove", &image_of(&pulled)]);
    remove.fails(Kind::Conflict).saying("another user's process");
    machine.terminate();
    remove.succeeds();
    assert!(files_in(&paris, "images").is_empty());
}
