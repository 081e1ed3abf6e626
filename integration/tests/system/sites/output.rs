//! `agent reconstitute --output`.

use std::{fs, io::Read, os::unix::fs::PermissionsExt, process::Stdio};

use blockferry_integration::{BLOCK, MIB, Program, args, disk};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, files_in};

/// Stages `web-2` at production, half on `web-1`. It has holes at its start and inside, and a short last block.
fn staged() -> (Fleet, Vec<u8>) {
    let fleet = Fleet::new();
    fleet.release("web-1.img", &disk::blocks(1..200));
    let labels = [0; 3].into_iter().chain(1..200).chain([0; 300]).chain(1000..1200);
    let content = [disk::blocks(labels), vec![0; 2 * BLOCK + 700]].concat();
    fleet.build("web-2.img", &content);
    agent(&fleet.dev, "push web-2 --stage").succeeds();
    (fleet, content)
}

#[test]
fn a_file_is_sparse_and_writable_and_is_overwritten_only_by_force() {
    let (fleet, content) = staged();
    let output = fleet.lab.path("out.img");
    agent(&fleet.production, "reconstitute web-2 --output out.img").succeeds();
    disk::assert_holds(&output, &content);
    assert!(disk::allocated(&output) <= disk::data_bytes(&output) * 102 / 100);
    assert_ne!(fs::metadata(&output).unwrap().permissions().mode() & 0o200, 0);
    assert_eq!(fleet.dev.status("web-2", "production"), "reconstitutable");

    agent(&fleet.production, "reconstitute web-1 --output out.img").fails(Kind::Usage).saying("--force");
    disk::assert_holds(&output, &content);
    agent(&fleet.production, "reconstitute web-1 --output out.img --force").succeeds();
    disk::assert_same(&output, &fleet.lab.path("web-1.img"));

    agent(&fleet.dev, "reconstitute web-2 --output web-1.img --force").fails(Kind::Usage).saying("library");
    agent(&fleet.dev, "reconstitute web-2 --output no/such/place").fails(Kind::NotFound).saying("no/such");
    agent(&fleet.dev, "reconstitute web-2 --output - --json").fails(Kind::Usage);
}

#[test]
fn a_name_that_suggests_another_format_than_raw_gets_a_warning() {
    let (fleet, content) = staged();
    let warns = |output: &str| {
        let written = agent(&fleet.dev, &format!("reconstitute web-2 --output {output}")).succeeds();
        written.stderr.contains("give --format qcow2")
    };
    assert_eq!(["a.QCOW2", "b.img", "c.raw", "d.qcow2 --format raw"].map(warns), [true, false, false, false]);
    disk::assert_holds(&fleet.lab.path("a.QCOW2"), &content);
}

#[test]
fn a_stream_stops_before_a_span_that_fails() {
    let (fleet, content) = staged();
    let [cluster_image] = &files_in(&fleet.production, "clusters")[..] else {
        panic!("not one cluster image")
    };
    disk::patch(cluster_image, 150 * BLOCK as u64, b"rot");
    let stream = agent(&fleet.production, "reconstitute web-2 --output -").fails(Kind::Verification);
    assert!(stream.stdout.len() <= 652 * BLOCK && content.starts_with(&stream.stdout));
    assert_eq!(fleet.dev.status("web-2", "production"), "absent");

    agent(&fleet.production, "reconstitute web-2 --output out.img").fails(Kind::NotFound);
    assert!(!fleet.lab.path("out.img").exists());
    agent(&fleet.dev, "push web-2 --stage").succeeds();
    assert_eq!(crate::fleet::streamed(&fleet.production, "web-2"), content);
}

#[test]
fn a_stream_of_a_huge_disk_starts_at_once_and_ends_with_its_reader() {
    let fleet = Fleet::new();
    let (source, start) = (fleet.lab.path("huge.img"), disk::noise(1, BLOCK));
    disk::write_extents(&source, 1 << 40, [(0, &start), (1 << 39, &start)]);
    fleet.dev.add(&source);
    let mut command = agent(&fleet.dev, "reconstitute huge --output -").command();
    let mut stream = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut read = vec![1; 8 * MIB];
    stream.stdout.take().unwrap().read_exact(&mut read).unwrap();
    assert!(read == [start, vec![0; 8 * MIB - BLOCK]].concat());
    let ended = stream.wait_with_output().unwrap();
    assert_eq!(ended.status.code(), Some(1), "{ended:?}");
}

/// A loop device that is full of 0xFF.
struct Device(String);

impl Device {
    fn new(fleet: &Fleet, size: usize) -> Self {
        let file = fleet.lab.disk(&format!("device-{size}"), &vec![0xFF; size]);
        Self(crate::taking_a_loop_device("losetup").args(args!["--find", "--show", file]).succeeds().text())
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        Program::new("umount").args([&self.0]).run();
        Program::new("losetup").args(["--detach", &self.0]).run();
    }
}

#[test]
#[ignore = "needs root"]
fn a_device_gets_zeros_for_holes_and_keeps_what_lies_past_the_image() {
    let (fleet, mut content) = staged();
    let device = Device::new(&fleet, 4 * MIB);
    let write = fleet.production.agent(["reconstitute", "web-2", "--output", &device.0]);
    write.fails(Kind::Usage).saying("--force");
    disk::assert_holds(device.0.as_ref(), &vec![0xFF; 4 * MIB]);
    write.args(["--force"]).succeeds();
    content.resize(4 * MIB, 0xFF);
    disk::assert_holds(device.0.as_ref(), &content);
}

#[test]
#[ignore = "needs root"]
fn a_device_that_is_too_small_or_mounted_is_not_written_to() {
    let (fleet, _) = staged();
    let write =
        |device: &Device| agent(&fleet.production, &format!("reconstitute web-2 --force -o {}", device.0));
    let small = Device::new(&fleet, 2 * MIB);
    write(&small).fails(Kind::Usage).saying("too small");
    disk::assert_holds(small.0.as_ref(), &vec![0xFF; 2 * MIB]);

    let (mounted, place) = (Device::new(&fleet, 4 * MIB), fleet.lab.path("mounted"));
    fs::create_dir(&place).unwrap();
    Program::new("mke2fs").args(["-q", "-t", "ext4", &mounted.0]).succeeds();
    Program::new("mount").args(args!["-o", "ro", mounted.0, place]).succeeds();
    let before = fs::read(&mounted.0).unwrap();
    write(&mounted).fails(Kind::Conflict).saying("mounted");
    disk::assert_holds(mounted.0.as_ref(), &before);
}
