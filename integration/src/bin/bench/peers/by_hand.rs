//! Tools that make a patch from two files. Each patch is applied, and must give the new file.

use std::{
    fs::File,
    io::{BufWriter, Write},
    path::Path,
};

use blockferry_integration::{Program, disk};

use super::Cost;
use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
};

/// Shell commands that make `patch` from `old` and `new`, and `result` from `old` and `patch`.
pub(super) struct Commands {
    make: &'static str,
    apply: &'static str,
}

/// Its window holds all of the old file.
pub(super) const XDELTA3: Commands = Commands {
    make: "xdelta3 -e -9 -S lzma -B 2147483648 -s old new patch",
    apply: "xdelta3 -d -B 2147483648 -s old patch result",
};

pub(super) const ZSTD: Commands = Commands {
    make: "zstd -q -19 -T0 --long=31 --patch-from=old new -o patch",
    apply: "zstd -q -d --long=31 --patch-from=old patch -o result",
};

pub(super) const HDIFFPATCH: Commands = Commands {
    make: r#"python3 -c 'import hdiffpatch, sys
old, new = (open(name, "rb").read() for name in ("old", "new"))
sys.stdout.buffer.write(hdiffpatch.diff(old, new, validate=False))' >plain; zstd -q -19 -T0 plain -o patch"#,
    apply: r#"zstd -q -d -f patch -o plain; python3 -c 'import hdiffpatch, sys
old, patch = (open(name, "rb").read() for name in ("old", "plain"))
sys.stdout.buffer.write(hdiffpatch.apply(old, patch))' >result"#,
};

/// The old file is all that the site holds, end to end.
pub(super) fn measure(bench: &Bench, case: &Case, commands: &Commands) -> Cost {
    let lab = bench.lab();
    write_data(case.held.iter().map(AsRef::as_ref), &lab.path("old"));
    write_data([case.disk.as_path()], &lab.path("new"));
    let run = |command| {
        Program::new("sh").args(["-ec", command]).in_directory(lab.path(".")).patience(PATIENCE).succeeds()
    };
    let seconds = run(commands.make).elapsed.as_secs_f64();
    run(commands.apply);
    disk::assert_same(&lab.path("new"), &lab.path("result"));
    Cost { bytes: corpus::size_of(&lab.path("patch")), seconds: Some(seconds), requests: None }
}

fn write_data<'a>(disks: impl IntoIterator<Item = &'a Path>, to: &Path) {
    const ROOM: &str = "the scratch directory has room";
    let mut file = BufWriter::new(File::create(to).expect(ROOM));
    for path in disks {
        disk::each_block(path, |_, block| file.write_all(block).expect(ROOM));
    }
    file.flush().expect(ROOM);
}
