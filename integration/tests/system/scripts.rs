//! The demo and the benchmark, at a small size, so that neither breaks unnoticed.

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use blockferry_integration::{BLOCK, Lab, PastRelease, Program, args, disk};

use crate::lab;

/// A directory in which this build has the names that a release has.
fn binaries(lab: &Lab) -> PathBuf {
    let directory = lab.path("bin");
    fs::create_dir(&directory).unwrap();
    symlink(env!("CARGO_BIN_EXE_agent-under-test"), directory.join("agent")).unwrap();
    symlink(env!("CARGO_BIN_EXE_tracker-under-test"), directory.join("tracker")).unwrap();
    directory
}

fn bench(lab: &Lab) -> Program {
    let places = args!["--binaries", binaries(lab), "--corpus", lab.path("."), "--scratch", lab.path(".")];
    Program::new(env!("CARGO_BIN_EXE_bench")).args(places)
}

#[test]
fn the_demo_delivers_both_releases_and_leaves_nothing_behind() {
    let lab = lab();
    let scratch = lab.path("with a space");
    fs::create_dir(&scratch).unwrap();
    let demo = Program::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/demo")).args([binaries(&lab)]);
    let shown = demo.env("DEMO_MEGABYTES", "8").env("TMPDIR", &scratch).succeeds().text();
    assert_eq!(shown.matches("The same, byte for byte.").count(), 2, "{shown}");
    assert!(shown.contains("and so saved"), "{shown}");
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}

#[test]
fn the_benchmark_measures_a_push_with_tls_and_its_checks_hold() {
    let lab = lab();
    let old = disk::text(1, 500 * BLOCK);
    lab.disk("web-1.img", &old);
    lab.disk("web-1b.img", &[old, disk::noise(2, 100 * BLOCK)].concat());
    let chosen = ["--sections", "pushes", "--rows", "web-1b", "--tools", "blockferry,no-history", "--tls"];
    let shown = bench(&lab).args(chosen).args(["--delay", "2", "--repeats", "1"]).succeeds().text();
    assert!(shown.contains("| web-1b | web-1 | 409.6 kB |"), "{shown}");
}

#[test]
fn the_benchmark_fails_when_a_figure_is_worse_than_the_docs_say_or_is_not_there() {
    let lab = lab();
    let old = disk::noise(1, 100 * BLOCK);
    lab.disk("web-1.img", &old);
    lab.disk("web-1b.img", &[old, disk::noise(2, 100 * BLOCK)].concat());
    let chosen = ["--sections", "patches", "--rows", "web-1b", "--tools", "smallest,zstd", "--repeats", "1"];
    let bench = bench(&lab).args(chosen).args(args!["--docs", lab.path("page.md")]);
    let run_against = |page: String| {
        fs::write(lab.path("page.md"), page).unwrap();
        bench.run()
    };
    let page = |section: &str, bytes: &str| {
        let titles = "| push | site holds | `smallest` | sender's memory | tracker's and site's memory |";
        let head = format!("{titles}\n| --- | --- | ---: | ---: | ---: |\n| web-1b | web-1 |");
        format!("### {section}\n\n{head} **{bytes}** | 1.0 TB | 1.0 TB |\n\n{head} 3600 s | - | - |\n")
    };
    assert!(run_against(page("The smallest patches", "430 kB")).succeeded().text().contains("| zstd |"));
    for (page, says) in
        [(page("The smallest patches", "300 kB"), "300 kB"), (page("Releases", "430 kB"), "nothing")]
    {
        let run = run_against(page);
        let is_named = |line: &str| line.contains("web-1b, web-1; `smallest`: 4") && line.ends_with(says);
        assert!(run.status.code() == Some(1) && run.stderr.lines().any(is_named), "{run}");
    }
}

#[test]
fn the_benchmark_measures_a_push_beside_another_builds() {
    let lab = lab();
    lab.disk("web-1.img", &disk::noise(1, 200 * BLOCK));
    symlink("bin", PastRelease::first().directory(&lab.path("."))).unwrap();
    let chosen = ["--sections", "baseline", "--rows", "first", "--tools", "blockferry", "--repeats", "2"];
    let run =
        bench(&lab).args(chosen).args(args!["--delay", "2", "--past-releases", lab.path(".")]).succeeds();
    assert_eq!(run.text().matches("\n| web-1 | nothing | Blockferry |").count(), 2, "{run}");
    let order = Vec::from_iter(run.stderr.lines().map(|line| line.contains(", now: ")));
    assert_eq!(order, [false, true, true, false], "{run}");
}

#[test]
fn the_benchmarks_checks_of_related_disks_and_of_crowded_libraries_hold() {
    let chosen = ["--sections", "related,idle,list", "--scale", "0.006", "--delay", "2"];
    let shown = bench(&lab()).args(chosen).succeeds().text();
    let rows = ["| at once |", "| `tracker serve` |", "| `agent serve` |", "| `agent list --json` |"];
    assert!(rows.iter().all(|row| shown.contains(row)), "{shown}");
}

#[test]
fn the_benchmarks_checks_of_formats_and_analyses_hold() {
    let lab = lab();
    for (seed, names) in
        (0..).zip([&["base-1", "base-2"][..], &["web-1", "web-1b"], &["web-2"], &["db-1"], &["combo-1"]])
    {
        for (name, release) in names.iter().zip(100..) {
            let parts = [disk::noise(seed, 64 * BLOCK), disk::noise(release + 10 * seed, 64 * BLOCK)];
            lab.disk(&format!("{name}.img"), &parts.concat());
        }
    }
    let shown =
        bench(&lab).args(["--sections", "analyses,formats,tree", "--scale", "0.0001"]).succeeds().text();
    assert!(
        ["| `tracker forecast` |", "| VHDX |", "| web-1b"].iter().all(|row| shown.contains(row)),
        "{shown}"
    );
}

#[test]
fn the_tracker_takes_the_benchmarks_made_up_manifests() {
    let shown = bench(&lab()).args(["--sections", "catalog,releases", "--scale", "0.0001"]).succeeds().text();
    assert!(shown.contains("\n| 100 | 175.3 MB |") && shown.contains("\n| 20 |"), "{shown}");
}

#[test]
fn the_benchmark_counts_pushes_a_second_on_both_stores() {
    let shown = bench(&lab()).args(["--sections", "agents", "--scale", "0.01"]).succeeds().text();
    assert_eq!(
        [shown.matches("\n| RocksDB |").count(), shown.matches("\n| PostgreSQL |").count()],
        [3, 3],
        "{shown}"
    );
}
