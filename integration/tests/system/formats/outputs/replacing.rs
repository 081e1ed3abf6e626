//! `--force` on a file that is there, in every format.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt, chown},
};

use blockferry_integration::{Program, wait_until};
use blockferry_model::failure::Kind;

use super::Bench;

const FORMATS: [&str; 10] =
    ["raw", "qcow2", "qcow2 --dedup", "vmdk", "vmdk-stream", "vhd", "vhd-fixed", "vhdx", "vdi", "hyperlayer"];

/// A file's name, and every command that replaces it, with whether that writes a read-only file.
fn replacers(bench: &Bench) -> (String, Vec<(Program, bool)>) {
    let name = format!("{}.qcow2", bench.add("raw"));
    let reconstitute = |format| format!("reconstitute raw --output {name} --force --format {format}");
    let lines = FORMATS.map(reconstitute).into_iter().chain(["tree raw --output . --force".into()]);
    let is_read_only = |line: &str| line.starts_with("tree") || line.ends_with("--dedup");
    let commands = lines.map(|line| (bench.agent(&line), is_read_only(&line))).collect();
    (name, commands)
}

#[test]
fn a_file_that_qemu_is_writing_is_left_alone_and_one_that_it_reads_gets_a_warning() {
    let bench = Bench::new();
    let (name, commands) = replacers(&bench);
    bench.lab.disk(&name, b"a running machine's disk");
    let serve = |socket: &str, options: &[&str]| {
        let socket = bench.path(socket);
        let qemu = Program::new("qemu-nbd").args(["--format", "raw", "--persistent"]).args(options);
        let qemu = qemu.args(["--socket".as_ref(), socket.as_path(), &bench.path(&name)]).spawn();
        // It listens before it opens the file, and answers only after.
        let probe =
            Program::new("qemu-img").args(["info", &format!("nbd+unix://?socket={}", socket.display())]);
        wait_until("qemu to open the file", || probe.run().status.success());
        qemu
    };
    let writer = serve("writer", &[]);
    for (command, _) in &commands {
        command.fails(Kind::Conflict).saying("open for writing");
        assert_eq!(fs::read(bench.path(&name)).unwrap(), b"a running machine's disk");
    }
    drop(writer);
    let _reader = serve("reader", &["--read-only"]);
    let warnings = commands[0].0.json()["warnings"].to_string();
    assert!(warnings.contains("qemu-nbd"), "{warnings}");
}

#[test]
fn a_replaced_file_keeps_its_mode() {
    let bench = Bench::new();
    let (name, commands) = replacers(&bench);
    for ((command, read_only), mode) in commands.into_iter().zip([0o600, 0o664].into_iter().cycle()) {
        fs::remove_file(bench.path(&name)).ok();
        let path = bench.lab.disk(&name, b"old");
        fs::set_permissions(&path, PermissionsExt::from_mode(mode)).unwrap();
        command.succeeds();
        let now = path.metadata().unwrap();
        assert!(now.len() > 3, "{command}");
        assert_eq!(now.mode() & 0o7777, if read_only { mode & 0o444 } else { mode }, "{command}");
    }
}

#[test]
#[ignore = "needs root"]
fn a_replaced_file_keeps_its_owner_and_its_acl() {
    const NAME: &str = "system.posix_acl_access";
    let bench = Bench::new();
    let (name, commands) = replacers(&bench);
    // The kernel's form of user::r, user:4713:r, group::-, mask::r, other::-.
    let entries =
        [(1_u16, 4_u16, u32::MAX), (2, 4, 4713), (4, 0, u32::MAX), (16, 4, u32::MAX), (32, 0, u32::MAX)];
    let mut acl = 2_u32.to_le_bytes().to_vec();
    for (tag, rights, id) in entries {
        acl.extend([&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat());
    }
    let path = bench.lab.disk(&name, b"old");
    chown(&path, Some(4711), Some(4712)).unwrap();
    rustix::fs::setxattr(&path, NAME, &acl, rustix::fs::XattrFlags::empty()).unwrap();
    for (command, _) in commands {
        command.succeeds();
        let (now, mut kept) = (path.metadata().unwrap(), [0; 100]);
        assert_eq!((now.uid(), now.gid(), now.mode() & 0o7777), (4711, 4712, 0o440), "{command}");
        let length = rustix::fs::getxattr(&path, NAME, &mut kept[..]).unwrap();
        assert_eq!(kept[..length], acl, "{command}");
    }
}
