//! Makes small file systems with their own tools, and without mounting them.

use std::{fs, path::PathBuf, process::Command};

use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub(super) const KIB: usize = 1 << 10;
pub(super) const MIB: usize = 1 << 20;

/// A file named `disk`, in a directory of its own.
pub(super) struct Made {
    directory: TempDir,
    /// The content of the file `/big`, which lies in several pieces.
    pub(super) big: Vec<u8>,
}

pub(super) fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length.next_multiple_of(8)];
    for (index, word) in (0_u64..).zip(bytes.as_chunks_mut().0) {
        *word = xxh3_64_with_seed(&index.to_le_bytes(), seed).to_le_bytes();
    }
    bytes.truncate(length);
    bytes
}

impl Made {
    pub(super) fn blank(size: usize, big: Vec<u8>) -> Self {
        let made = Self { directory: TempDir::new().unwrap(), big };
        fs::File::create(made.path("disk")).unwrap().set_len(size as u64).unwrap();
        made.write("big", &made.big);
        made
    }

    /// `/big` fills the gaps that every other one of 40 files left.
    pub(super) fn ext(options: &str) -> Self {
        let made = Self::blank(16 * MIB, noise(1, 1500 * KIB + 77));
        made.write("small", &noise(2, 40 * KIB));
        made.write("gone", &noise(3, MIB));
        made.run(&format!("mke2fs -qF -N 256 {options} disk"));
        let written = (0..40).map(|file| format!("write small {file}\n"));
        let removed = (0..40).step_by(2).map(|file| format!("rm {file}\n"));
        let rest = "write big big\nwrite gone gone\nsymlink link big\nmknod pipe p\nrm gone\n";
        made.write("script", (written.chain(removed).collect::<String>() + rest).as_bytes());
        made.run("debugfs -w -f script disk");
        made
    }

    /// The second half of `/big` lies before the first.
    pub(super) fn xfs(options: &str) -> Self {
        let made = Self::blank(48 * MIB, noise(1, MIB - 77));
        made.write("swapped", &[&made.big[MIB / 2..], &[0; 77], &made.big[..MIB / 2]].concat());
        made.write("small", &noise(2, 5 * KIB));
        let small: String = (0..100).map(|file| format!("{file} ---644 0 0 small\n")).collect();
        let list = format!("-\n0 0\nd--755 0 0\n{small}link l--777 0 0 big\nbig ---644 0 0 swapped\n$\n");
        made.write("list", list.as_bytes());
        // With these three set, it makes file systems of under 300 MB.
        made.run(&format!("TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qf -p list {options} disk"));
        let extent = made.run("xfs_db -r -c 'path /big' -c bmap disk");
        let word = |index| extent.split(' ').nth(index).unwrap().parse::<usize>().unwrap();
        let (start, half, length) = (word(4), word(7) / 2, made.big.len());
        let (middle, list) = (start + half, if options.contains("crc=0") { "u.bmx" } else { "u3.bmx" });
        let edits = format!(
            "path /big\nwrite core.size {length}\nwrite core.nextents 2\n\
             write {list}[0].startblock {middle}\nwrite {list}[0].blockcount {half}\n\
             write {list}[1].startoff {half}\nwrite {list}[1].startblock {start}\nwrite {list}[1].blockcount {half}\n"
        );
        made.write("script", edits.as_bytes());
        made.run("xfs_db -x disk < script; xfs_repair -n disk");
        made
    }

    /// `/big` is in a directory. The clusters of `gone` lie before it, and all those after it are free too.
    pub(super) fn fat(size: usize, options: &str) -> Self {
        let made = Self::blank(size, noise(1, 300 * KIB + 77));
        made.write("gone", &noise(3, 128 * KIB));
        made.run(&format!(
            "mkfs.fat -n LABEL {options} disk; touch empty; mmd -i disk ::top '::top/a long name'
            mcopy -i disk gone empty ::; mcopy -i disk big '::top/a long name'; mdel -i disk ::gone"
        ));
        made
    }

    /// Noise under a swap header.
    pub(super) fn swap(page: usize) -> Self {
        let made = Self::blank(0, Vec::new());
        made.write("disk", &noise(4, MIB));
        made.run(&format!("mkswap -p {page} disk"));
        made
    }

    /// The bytes of a copy on which `command` has run.
    pub(super) fn after(&self, command: &str) -> Vec<u8> {
        self.run(&format!("cp --sparse=always disk copy; {command}"));
        fs::read(self.path("copy")).unwrap()
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub(super) fn write(&self, name: &str, bytes: &[u8]) {
        fs::write(self.path(name), bytes).unwrap();
    }

    pub(super) fn bytes(&self) -> Vec<u8> {
        fs::read(self.path("disk")).unwrap()
    }

    /// Runs a shell command in the directory, and returns what it printed.
    pub(super) fn run(&self, command: &str) -> String {
        let script = format!("PATH=$PATH:/usr/sbin:/sbin; {command}");
        let output = Command::new("sh").args(["-ec", &script]).current_dir(&self.directory).output().unwrap();
        let [printed, errors] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
        assert!(output.status.success(), "{command}: {printed}{errors}");
        printed.into()
    }
}

/// A disk with a table that `sfdisk` makes from `script`, and each volume at its sector.
pub(super) fn partitioned(script: &str, volumes: &[(usize, &[u8])]) -> Vec<u8> {
    let end = volumes.iter().map(|(sector, volume)| sector * 512 + volume.len()).max().unwrap();
    let made = Made::blank(end.next_multiple_of(MIB) + MIB, Vec::new());
    made.write("table", script.as_bytes());
    made.run("sfdisk -q disk < table");
    let mut disk = made.bytes();
    for (sector, volume) in volumes {
        disk[sector * 512..][..volume.len()].copy_from_slice(volume);
    }
    disk
}
