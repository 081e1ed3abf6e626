//! What a push writes, and what space it takes, on a file system that can share blocks between files.

use std::{
    fs::{self, File},
    path::PathBuf,
};

use blockferry_integration::{Lab, Program, args, disk};
use blockferry_model::units::size;
use rustix::{
    fs::{major, minor, stat, statvfs, syncfs},
    process::geteuid,
};

use crate::{bench::Bench, corpus, deployment::Deployment, releases::UPDATE, report};

/// Sparse, so only what is written costs anything.
const VOLUME_BYTES: u64 = 16 << 30;

pub(crate) fn run(bench: &Bench) {
    if !geteuid().is_root() {
        return report::heading("Reflinks", "Not measured: mounting XFS needs root.");
    }
    let case = UPDATE.case(bench);
    let rows = [("XFS", true), ("XFS made without reflinks", false)].map(|(title, reflinks)| {
        let lab = bench.lab();
        let volume = Volume::mount(&lab, reflinks);
        let mut deployment = Deployment::with_data_in(bench, &volume.0.join("tracker"));
        deployment.hold(&case.held);
        let before = volume.usage();
        let pushed = deployment.push("dev", &case.disk, None, &[]);
        let after = volume.usage();
        let [taken, written] = [0, 1].map(|figure| size(after[figure].saturating_sub(before[figure])));
        vec![
            title.into(),
            size(pushed.missing),
            taken,
            written,
            report::seconds(pushed.elapsed.as_secs_f64()),
        ]
    });
    let (name, held) = (corpus::name(&case.disk), case.held_names());
    report::heading("Reflinks", &format!("{name} onto {held}, on loopback, to a site on a loop device."));
    report::table(&["file system", ">missing", ">space taken", ">written to the device", ">time"], rows);
}

/// A mount point, for as long as it lives.
struct Volume(PathBuf);

impl Volume {
    fn mount(lab: &Lab, reflinks: bool) -> Self {
        let (file, point) = (lab.path("volume"), lab.path("mounted"));
        disk::write_extents(&file, VOLUME_BYTES, [(0, [])]);
        fs::create_dir(&point).expect("the scratch directory has room");
        Program::new("mkfs.xfs")
            .args(args!["-q", "-m", format!("reflink={}", u8::from(reflinks)), file])
            .succeeds();
        Program::new("mount").args(args!["-o", "loop", file, point]).succeeds();
        Self(point)
    }

    /// The bytes in use, and those that the device has been given to write.
    fn usage(&self) -> [u64; 2] {
        syncfs(File::open(&self.0).expect("the volume opens")).expect("the volume syncs");
        let space = statvfs(&self.0).expect("the volume tells its size");
        let device = stat(&self.0).expect("the volume has a device").st_dev;
        let counts = fs::read_to_string(format!("/sys/dev/block/{}:{}/stat", major(device), minor(device)));
        let sectors = counts.ok().and_then(|counts| counts.split_whitespace().nth(6)?.parse::<u64>().ok());
        [
            (space.f_blocks - space.f_bfree) * space.f_frsize,
            sectors.expect("a device counts its writes") * 512,
        ]
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        let outcome = Program::new("umount").args([&self.0]).run();
        if !outcome.status.success() {
            eprintln!("{outcome}");
        }
    }
}
