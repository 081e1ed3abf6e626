//! A real disk in each format, in and out, held against the raw file and against qemu-img.

use std::{fs, os::unix::fs::symlink, path::Path};

use blockferry_integration::{Daemon, Lab, Outcome, Program, Site, args, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, PATIENCE},
    corpus,
    deployment::Deployment,
    releases::UPDATE,
    report,
};

/// Each form, the options with which `qemu-img convert` writes it, and the driver that reads it.
const CONVERTED: [(&str, &str, &str); 12] = [
    ("raw", "", "raw"),
    ("qcow2", "", "qcow2"),
    ("qcow2, version 2", "-o compat=0.10", "qcow2"),
    ("qcow2, extended L2", "-o extended_l2=on,cluster_size=128k", "qcow2"),
    ("qcow2, zlib", "-c", "qcow2"),
    ("qcow2, zstd", "-c -o compression_type=zstd", "qcow2"),
    ("VMDK", "", "vmdk"),
    ("VMDK, stream-optimized", "-o subformat=streamOptimized", "vmdk"),
    ("VHD", "-o force_size=on", "vpc"),
    ("VHD, fixed", "-o force_size=on,subformat=fixed", "vpc"),
    ("VHDX", "", "vhdx"),
    ("VDI", "", "vdi"),
];

/// Each form, how to pack it, and how its own tools make a sparse file of it.
const PACKED: [(&str, &str, &str); 4] = [
    ("gzip", "gzip -1 <raw >in", "gzip -d <in | cp --sparse=always /dev/stdin out"),
    ("xz", "xz -0 -T0 <raw >in", "xz -d <in >out"),
    ("zstd", "zstd -q <raw >in", "zstd -qd in -o out"),
    ("tar, sparse", "tar -chSf in raw", "tar -xf in --transform s/raw/out/"),
];

/// Each `--format`, and the driver that reads it.
const WRITTEN: [(&str, &str); 8] = [
    ("qcow2", "qcow2"),
    ("qcow2 --dedup", "qcow2"),
    ("vmdk", "vmdk"),
    ("vmdk-stream", "vmdk"),
    ("vhd", "vpc"),
    ("vhd-fixed", "vpc"),
    ("vhdx", "vhdx"),
    ("vdi", "vdi"),
];

pub(crate) fn run(bench: &Bench) {
    inputs(bench);
    compressed_push(bench);
    outputs(bench);
    differences(bench);
}

/// A tracker, and a directory in which shell lines run.
struct Desk {
    tracker: Daemon,
    lab: Lab,
}

impl Desk {
    fn new(bench: &Bench) -> Self {
        let lab = bench.lab();
        Self { tracker: lab.tracker().start(), lab }
    }

    /// A new library, in place of the last.
    fn site(&self) -> Site {
        fs::remove_dir_all(self.lab.path("dev")).ok();
        self.lab.site("dev", &self.tracker.url())
    }

    fn link(&self, disk: &Path, name: &str) {
        symlink(disk, self.lab.path(name)).expect("a link can be made in the scratch directory");
    }

    fn sh(&self, line: &str) -> Outcome {
        let shell = Program::new("bash").args(["-euo", "pipefail", "-c", line]);
        shell.in_directory(self.lab.path("")).patience(PATIENCE).succeeds()
    }

    fn allocated(&self, name: &str) -> String {
        size(disk::allocated(&self.lab.path(name)))
    }
}

fn agent(site: &Site, line: &str) -> Outcome {
    site.agent(line.split(' ')).patience(PATIENCE).succeeds()
}

fn seconds(outcome: &Outcome) -> String {
    report::seconds(outcome.elapsed.as_secs_f64())
}

fn inputs(bench: &Bench) {
    let desk = Desk::new(bench);
    desk.link(&bench.disk("base-1"), "raw");
    let image = agent(&desk.site(), "add raw").text();
    let converted = CONVERTED.map(|(form, options, driver)| {
        let make = format!("qemu-img convert -f raw -O {driver} {options} raw in");
        (form, make, format!("qemu-img convert -f {driver} -O raw in out"))
    });
    let packed = PACKED.map(|(form, make, undo)| (form, make.into(), undo.into()));
    let rows = converted.into_iter().chain(packed).map(|(form, make, undo): (_, String, String)| {
        desk.sh(&format!("rm -f in; {make}; sync -f in"));
        let (theirs, _, ours) = (desk.sh(&undo), desk.sh("rm out"), agent(&desk.site(), "add in"));
        bench.check(ours.text() == image, format!("as {form}, base-1 is {}, not {image}", ours.text()));
        let ratio = report::times(ours.elapsed.div_duration_f64(theirs.elapsed));
        vec![form.into(), desk.allocated("in"), seconds(&ours), seconds(&theirs), ratio]
    });
    let method = "base-1 in each form, added to a new library, beside making a raw file of it with `qemu-img convert` \
        or the packing's own tool, which neither hash nor sync. Each has the raw file's uuid.";
    report::heading("Formats", method);
    report::table(&["form", ">on disk", ">>`agent add`", ">converting", ">ratio"], rows);
}

fn compressed_push(bench: &Bench) {
    let (case, lab) = (UPDATE.case(bench), bench.lab());
    let packed = lab.path("packed");
    let convert = args!["convert", "-c", "-f", "raw", "-O", "qcow2", case.disk, packed];
    Program::new("qemu-img").args(convert).patience(PATIENCE).succeeds();
    let [raw, packed] = [&case.disk, &packed].map(|file| {
        let deployment = Deployment::prepared(bench, &case);
        let push = deployment.site("dev", &deployment.tracker.url()).agent(args!["push", file]);
        let pushed = push.patience(PATIENCE).json();
        disk::assert_same(&case.disk, &blockferry_integration::delivered(&pushed, "production"));
        pushed["bytes"]["wire"].as_u64().expect("a push reports its bytes")
    });
    bench.check(
        packed.abs_diff(raw) <= raw / 10,
        format!("as qcow2 a push costs {packed} bytes, and raw {raw}"),
    );
    let row = vec![corpus::name(&case.disk), case.held_names(), size(raw), size(packed)];
    report::table(&["push", "site holds, raw", ">wire, from raw", ">wire, from compressed qcow2"], [row]);
}

fn outputs(bench: &Bench) {
    let desk = Desk::new(bench);
    let site = desk.site();
    desk.link(&bench.disk("web-1"), "raw");
    agent(&site, "add raw");
    let rows = WRITTEN.map(|(format, driver)| {
        let written = agent(&site, &format!("reconstitute raw --output out --force --format {format}"));
        desk.sh(&format!(
            "qemu-img compare -f raw -F {driver} raw out; [ {driver} = vpc ] || qemu-img check out"
        ));
        vec![format!("`{format}`"), desk.allocated("out"), seconds(&written)]
    });
    let caption = "web-1 written in each format. Each passes `qemu-img compare`, and all but VHD have a `qemu-img check` to pass.";
    report::captioned_table(caption, &["`--format`", ">on disk", ">time"], rows.into_iter());
}

fn differences(bench: &Bench) {
    let desk = Desk::new(bench);
    ["base-1", "base-2"].iter().for_each(|name| desk.link(&bench.disk(name), name));
    let rows = [["base-1", "base-2"], ["base-2", "base-1"]].map(|[parent, name]| {
        let near = desk.site();
        let [_, image] = [parent, name].map(|name| agent(&near, &format!("add {name}")).text());
        let write = format!("reconstitute {name} --parent {parent} --force --format");
        agent(&near, &format!("{write} qcow2 --output overlay"));
        let written = agent(&near, &format!("{write} hyperlayer --output layer"));
        desk.sh(&format!("qemu-img check overlay; qemu-img compare -F raw overlay {name}; zstd -qf layer"));

        let far = desk.site();
        agent(&far, &format!("add {parent}"));
        let applied = agent(&far, "add layer");
        bench.check(
            applied.text() == image,
            format!("the layer to {name} gives {}, not {image}", applied.text()),
        );
        let sizes = ["overlay", "layer", "layer.zst"].map(|file| desk.allocated(file));
        [[name, parent].map(String::from).to_vec(), sizes.into(), vec![seconds(&written), seconds(&applied)]]
            .concat()
    });
    let caption =
        "Overlays and layers. Each overlay passes both checks, and each layer gives the image's uuid.";
    let headings = ["image", "parent", ">overlay", ">layer", ">with zstd", ">writing it", ">applying it"];
    report::captioned_table(caption, &headings, rows.into_iter());
}
