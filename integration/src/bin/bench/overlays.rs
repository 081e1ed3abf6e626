//! What a line of releases takes at a site, in each form.

use std::{fs, path::Path};

use blockferry_integration::{BLOCK, Daemon, Program, args, delivered, disk};
use blockferry_model::units::size;

use crate::{
    bench::{Bench, PATIENCE},
    corpus, report,
};

/// Five releases as overlays may take so many times the room of one, and a change of one block may write so much.
const MOST_ROOM: f64 = 1.6;
const MOST_WRITTEN: u64 = 10_000_000;

pub(crate) fn run(bench: &Bench) {
    let rows = ["raw", "qcow2", "overlay"].map(|form| measure(bench, form));
    let method = "The line is web-1, web-1b, and three more that each write all of web-1b's changed blocks anew. Then one block changes. \
        Pushes go over loopback, and the writes are those of the site's process, as the kernel counts them.";
    report::heading("A site's forms", method);
    report::table(
        &[
            "`--form`",
            ">>one release",
            ">>five",
            ">ratio",
            ">>a release's push",
            ">>one block writes",
            ">>its push",
        ],
        rows,
    );
}

fn measure(bench: &Bench, form: &str) -> Vec<String> {
    let lab = bench.lab();
    let tracker = lab.tracker().args(["--no-site"]).start();
    let (dev, site) = (lab.site("dev", &tracker.url()), lab.site("paris", &tracker.url()));
    let daemon = site.daemon().args(["--form", form]).start();
    let push = |file: &Path| {
        corpus::settle(file, site.library());
        let outcome = dev.agent(args!["push", file, "--to", "paris", "--json"]).patience(PATIENCE).succeeds();
        let compare = Program::new("qemu-img").args([
            "compare",
            "-f",
            "raw",
            "-F",
            if form == "raw" { "raw" } else { "qcow2" },
        ]);
        compare.args(args![file, delivered(&outcome.json(), "paris")]).patience(PATIENCE).succeeds();
        report::seconds(outcome.elapsed.as_secs_f64())
    };
    let room = || disk::files_under(site.library()).iter().map(|file| disk::allocated(file)).sum::<u64>();
    let (first, second, next) = (bench.disk("web-1"), bench.disk("web-1b"), lab.path("next.img"));
    push(&first);
    let (one, took) = (room(), push(&second));
    for mask in 1..=3 {
        derive(&first, &second, &next, mask);
        push(&next);
    }
    let (five, before) = (room(), written(&daemon));
    disk::patch(&next, 0, b"changed");
    let (one_block, written) = (push(&next), written(&daemon) - before);
    let ratio = five as f64 / one as f64;
    bench.check(
        form != "overlay" || ratio < MOST_ROOM && written < MOST_WRITTEN,
        "overlays take too much room, or write too much".into(),
    );
    vec![form.into(), size(one), size(five), report::times(ratio), took, size(written), one_block]
}

/// Writes `second` with every block changed in which that differs from `first`.
fn derive(first: &Path, second: &Path, to: &Path, mask: u8) {
    use std::os::unix::fs::FileExt;
    corpus::copy(second, to);
    let (old, new) = (fs::File::open(first), fs::File::options().write(true).open(to));
    let (old, new, mut was) =
        (old.expect("the corpus can be read"), new.expect("a copy can be written"), [0; BLOCK]);
    disk::each_block(second, |offset, block| {
        if old.read_exact_at(&mut was, offset).is_err() || was != block {
            new.write_all_at(&Vec::from_iter(block.iter().map(|byte| byte ^ mask)), offset)
                .expect("there is room");
        }
    });
}

fn written(daemon: &Daemon) -> u64 {
    let counts = fs::read_to_string(format!("/proc/{}/io", daemon.id()))
        .expect("the kernel counts a process's writes");
    counts
        .lines()
        .find_map(|line| line.strip_prefix("write_bytes: ")?.parse().ok())
        .expect("it has this count")
}
