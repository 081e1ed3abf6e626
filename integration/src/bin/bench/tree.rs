//! The corpus's families, and its tree of qcow2 files, held against the raw files.

use blockferry_integration::{Program, args};
use blockferry_model::units::size;
use serde_json::Value;

use crate::{
    bench::{Bench, PATIENCE},
    corpus, report,
};

const DISKS: [&str; 7] = ["base-1", "base-2", "web-1", "web-1b", "web-2", "db-1", "combo-1"];
/// Those that were made by changing another in place.
const CLONES: [[&str; 2]; 2] = [["base-1", "base-2"], ["web-1", "web-1b"]];

pub(crate) fn run(bench: &Bench) {
    let lab = bench.lab();
    let tracker = lab.tracker().start();
    let site = lab.site("dev", &tracker.url());
    let images =
        DISKS.map(|name| site.agent(args!["add", bench.disk(name), "--name", name]).succeeds().text());
    let name = |image: &Value| images.iter().position(|id| image == id).map_or(report::NONE, |at| DISKS[at]);
    let list = |value: &Value| value.as_array().expect("the document has a list").clone();

    let trees = list(&site.tracker(["tree"]).json()["trees"]);
    let joins: Vec<_> = trees.iter().flat_map(|tree| list(&tree["joins"])).collect();
    for pair in CLONES {
        let is_pair = |join: &Value| list(&join["closest"]).iter().all(|image| pair.contains(&name(image)));
        bench.check(joins.iter().any(is_pair), format!("the tree does not join {pair:?}"));
    }
    report::heading("The corpus's tree", "By offset, and by content:");
    for by in ["offset", "content"] {
        println!("\n```text\n{}\n```", site.tracker(["tree", "--by", by]).succeeds().text());
    }

    let tree = site.agent(["tree", "--output", "tree", "--json"]).args(DISKS).patience(PATIENCE);
    let (predicted, written) = (tree.clone().args(["--dry-run"]).succeeds(), tree.succeeds());
    let bytes = |value: &Value| value.as_u64().expect("the document has a size");
    let rows = list(&predicted.json()["files"]).into_iter().map(|member| {
        let (disk, file) =
            (name(&member["image"]), lab.path("tree").join(member["file"].as_str().unwrap_or_default()));
        Program::new("qemu-img").args(args!["check", file]).succeeds();
        Program::new("qemu-img")
            .args(args!["compare", "-F", "raw", file, bench.disk(disk)])
            .patience(PATIENCE)
            .succeeds();
        let (predicted, real) = (bytes(&member["bytes"]), corpus::size_of(&file));
        bench.check(
            predicted.abs_diff(real) <= real / 50,
            format!("{disk} takes {real} bytes, not {predicted}"),
        );
        let parent = name(&member["parent"]).into();
        vec![
            disk.into(),
            parent,
            size(bytes(&member["separate"])),
            size(real),
            (predicted as i64 - real as i64).to_string(),
        ]
    });
    let totals = &written.json()["bytes"];
    let caption = format!(
        "`agent tree` wrote {} rather than {} in {}, which `--dry-run` predicted in {}. Each file passes `qemu-img check` \
         and `qemu-img compare`.",
        size(bytes(&totals["tree"])),
        size(bytes(&totals["separate"])),
        report::seconds(written.elapsed.as_secs_f64()),
        report::seconds(predicted.elapsed.as_secs_f64()),
    );
    report::captioned_table(
        &caption,
        &["image", "backed by", ">on its own", ">in the tree", ">prediction's error, bytes"],
        rows,
    );
}
