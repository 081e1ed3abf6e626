//! Disks that are still being written.

use std::{fs, path::Path};

use blockferry_integration::{MIB, Process, Program, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{mount::Mount, owners};
use crate::fleet::{Fleet, agent, list};

/// Maps the file and closes it. It writes `1` to its first byte, and `2` and ends when `go` exists.
const MAPPER: &str = "
import ctypes, os, sys, time
libc = ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
file = os.open(sys.argv[1], os.O_RDWR)
page = libc.mmap(None, ctypes.c_size_t(4096), 3, 1, file, ctypes.c_long(0))
os.close(file)
ctypes.memset(page, ord('1'), 1)
print('mapped', flush=True)
while not os.path.exists(sys.argv[2]):
    time.sleep(0.01)
ctypes.memset(page, ord('2'), 1)
";

fn map(fleet: &Fleet, file: &Path) -> Process {
    fs::remove_file(fleet.lab.path("go")).ok();
    let mapper = Program::new("python3").args(args!["-c", MAPPER, file, fleet.lab.path("go")]).spawn();
    wait_until("the file to be mapped", || mapper.output().contains("mapped"));
    mapper
}

/// Returns the warnings of the push that was made while the file was mapped.
#[track_caller]
fn assert_later_write_is_released(fleet: &Fleet, site: &Site, file: &Path, options: &[&str]) -> String {
    let push = site.agent(args!["push", file, "--tag", "web", "--format", "raw"]).args(options);
    let mut mapper = map(fleet, file);
    let warnings = push.json()["warnings"].to_string().replace(&mapper.id().to_string(), "ID");
    fs::write(fleet.lab.path("go"), "").unwrap();
    mapper.wait().succeeded();
    push.succeeds();
    assert_eq!(fs::read(file).unwrap()[0], b'2');
    disk::assert_same(&fleet.production.library().join("tags/web"), file);
    warnings
}

#[test]
fn a_write_through_a_memory_map_is_never_hidden_by_an_earlier_scan() {
    let fleet = Fleet::new();
    for (seed, options) in [(1, &[][..]), (2, &["--copy"])] {
        let file = fleet.lab.disk(&format!("web-{seed}"), &disk::noise(seed, MIB));
        let warnings = assert_later_write_is_released(&fleet, &fleet.dev, &file, options);
        assert!(warnings.contains("is open for writing in process ID"), "{warnings}");
        assert_eq!(fleet.dev.agent(args!["add", file]).args(options).json()["scanned"], false);
    }
}

#[test]
#[ignore = "needs root"]
fn nor_is_one_by_another_user_whose_processes_cannot_be_seen() {
    let fleet = Fleet::new();
    let site = owners::packaged(&fleet, &fleet.site("paris"));
    let _memory = Mount::memory(fleet.lab.path("memory"), 8 * MIB);
    for (seed, name) in [(1, "web"), (2, "memory/web")] {
        assert_later_write_is_released(&fleet, &site, &fleet.lab.disk(name, &disk::noise(seed, MIB)), &[]);
    }
}

#[test]
fn a_file_that_is_open_for_writing_gets_a_warning_and_a_new_scan_whatever_its_form() {
    let fleet = Fleet::new();
    fleet.lab.disk("raw", &disk::noise(1, MIB));
    let make = "gzip -k raw; qemu-img create -f qcow2 -b raw -F raw over";
    Program::new("sh").args(["-ec", make]).in_directory(fleet.lab.path("")).succeeds();
    for (added, written) in [("raw", "raw"), ("raw.gz", "raw.gz"), ("over", "raw")] {
        let (site, process) =
            (fleet.site(&format!("with-{added}")), format!("process {}", std::process::id()));
        let (add, writer) =
            (site.agent(["add", added]), fs::File::options().append(true).open(fleet.lab.path(written)));
        let warnings = add.json()["warnings"].to_string();
        assert!(
            warnings.contains(&format!("/{written} is open for writing")) && warnings.contains(&process),
            "{warnings}"
        );
        drop(writer.unwrap());
        let again = add.json();
        assert!(again["scanned"] == true && !again["warnings"].to_string().contains(&process), "{again:#}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_disk_that_is_mounted_through_a_loop_device_is_refused() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("web.img", &vec![0; 8 * MIB]);
    Program::new("mkfs.ext4").args(args!["-qF", file]).succeeds();
    fleet.dev.add(&file);
    let mount = Mount::device(fleet.lab.path("mounted"), &file);
    fs::write(mount.path().join("late"), "written last").unwrap();
    for options in ["", " --copy"] {
        let push = agent(&fleet.dev, &format!("push web.img --tag web{options}"));
        push.fails(Kind::Conflict).saying("/dev/loop");
    }
    agent(&fleet.dev, "push - --tag web").through(r#"exec "$0" "$@" <web.img"#).fails(Kind::Conflict);
    let stranger = owners::packaged(&fleet, &fleet.site("paris"));
    agent(&stranger, "push web.img --tag web").fails(Kind::Conflict).saying("/dev/loop");
    assert!(list(&fleet.dev.tracker(["history"]).json()["history"]).is_empty());

    drop(mount);
    let pushed = blockferry_integration::wait_for("the device to go", || {
        Some(agent(&fleet.dev, "push web.img --json").run()).filter(|push| push.status.success())
    });
    let read = Program::new("debugfs").args(args!["-R", "cat late", delivered(&pushed.json(), "production")]);
    assert_eq!(read.succeeds().text(), "written last");
}
