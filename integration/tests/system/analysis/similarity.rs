//! `tracker matrix`, `evolution` and `tree`.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use blockferry_model::failure::Kind;
use serde_json::{Value, json};

use super::{
    assert_near, list,
    naive::{Disk, distinct_bytes, family},
};
use crate::lab;

type Clusters = BTreeMap<BTreeSet<String>, u64>;

fn naive_clusters(disks: &[&Disk]) -> Clusters {
    let sets: Vec<_> = disks.iter().map(|disk| (&disk.image, disk.distinct())).collect();
    let mut clusters = Clusters::new();
    for block in disks.iter().flat_map(|disk| disk.blocks()).collect::<HashSet<_>>() {
        let images = sets.iter().filter(|(_, set)| set.contains(block)).map(|(image, _)| image.to_string());
        *clusters.entry(images.collect()).or_default() += 1;
    }
    clusters
}

/// Also checks that the largest come first.
fn clusters_in(document: &Value) -> Clusters {
    let cluster = |cluster: &Value| {
        (serde_json::from_value(cluster["images"].clone()).unwrap(), cluster["blocks"].as_u64().unwrap())
    };
    let clusters: Vec<_> = list(&document["clusters"]).iter().map(cluster).collect();
    assert!(clusters.is_sorted_by(|a, b| a.1 >= b.1), "{clusters:?}");
    clusters.into_iter().collect()
}

fn disk<'a>(disks: &'a [Disk], image: &Value) -> &'a Disk {
    disks.iter().find(|disk| *image == disk.image).unwrap()
}

#[test]
fn the_matrix_and_its_pairs_are_those_of_the_files() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);

    let (matrix, mut expected) = (dev.tracker(["matrix"]).json(), naive_clusters(&Vec::from_iter(&disks)));
    assert_eq!(clusters_in(&matrix), expected);
    let totals = &matrix["totals"];
    assert_eq!(totals["data"], disks.iter().map(Disk::data).sum::<usize>());
    assert_eq!(totals["distinct"], distinct_bytes(&disks));
    assert_eq!((&totals["images"], &totals["clusters"]), (&json!(6), &json!(expected.len())));
    let fingerprints = 20 * expected.values().sum::<u64>();
    assert!(totals["catalog"].as_u64().unwrap() > fingerprints, "{totals}");

    expected.retain(|images, _| images.contains(&disks[2].image));
    assert_eq!(clusters_in(&dev.tracker(["matrix", "patched-again"]).json()), expected);
    let text = dev.tracker(["matrix", "patched-again", "--limit", "2"]).succeeds().text();
    assert!(text.contains(&format!("These are 2 of {}.", expected.len())), "{text}");

    let pairs = dev.tracker(["matrix", "--pairs"]).json();
    let pairs = list(&pairs["pairs"]);
    assert_eq!(pairs.len(), 10, "each two of the five that are related");
    assert!(pairs.is_sorted_by(|a, b| a["similarity"].as_f64() >= b["similarity"].as_f64()));
    for pair in pairs {
        let [first, second] = [0, 1].map(|side| disk(&disks, &pair["images"][side]).distinct());
        let shared = first.intersection(&second).count();
        assert_eq!(pair["blocks"], shared);
        assert_near(&pair["similarity"], shared as f64 / first.union(&second).count() as f64);
        assert_near(&pair["shares"][0], shared as f64 / first.len() as f64);
        assert_near(&pair["shares"][1], shared as f64 / second.len() as f64);
    }
    let of_base = pairs.iter().filter(|pair| list(&pair["images"]).contains(&json!(disks[0].image)));
    assert_eq!(
        dev.tracker(["matrix", "base", "--pairs", "--limit", "3"]).json()["pairs"],
        of_base.take(3).cloned().collect::<Value>()
    );
}

#[test]
fn evolution_counts_every_block_of_each_release_against_the_one_before() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    let line = [5, 0, 1, 2, 1].map(|index| &disks[index]);

    let named = dev.tracker(["evolution", "--limit", "99"]).args(line.map(|disk| disk.name)).json();
    let releases = list(&named["releases"]);
    assert!(releases.len() == 5 && releases[0]["overlap"].is_null() && releases[0]["new"].is_null());
    for (release, pair) in releases[1..].iter().zip(line.windows(2)) {
        let (before, after) = (pair[0], pair[1]);
        assert_eq!(
            [&release["image"], &release["size"], &release["data"]],
            [&json!(after.image), &json!(after.bytes.len()), &json!(after.data())]
        );
        let (had, has, all) = (before.distinct(), after.distinct(), before.blocks().count() as f64);
        assert_near(
            &release["overlap"],
            before.blocks().filter(|block| has.contains(block)).count() as f64 / all,
        );
        assert_near(
            &release["new"],
            after.blocks().filter(|block| !had.contains(block)).count() as f64 / all,
        );
    }
    assert!(releases[1]["new"].as_f64() > Some(1.0));
    assert_eq!(named["totals"]["distinct"], distinct_bytes(line));
    assert_eq!(clusters_in(&named), naive_clusters(&line[..4]));
    let metadata = |document: &Value| document["totals"]["metadata"].as_u64().unwrap();
    assert!((1..metadata(&named)).contains(&metadata(&dev.tracker(["evolution", "stranger"]).json())));

    for disk in line {
        dev.agent(["tag", "stable", disk.name]).succeeds();
    }
    let tagged = dev.tracker(["evolution", "stable"]).json();
    let figures = |document: &Value| -> Vec<_> {
        list(&document["releases"])
            .iter()
            .map(|release| ["image", "overlap", "new"].map(|field| release[field].clone()))
            .collect()
    };
    assert_eq!(figures(&tagged), figures(&named));
    assert!(list(&tagged["releases"]).is_sorted_by_key(|release| release["date"].as_str()));
}

#[test]
fn clones_are_joined_by_offset_and_rebuilds_only_by_content() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    let families = |options: &[&str], measure: fn(&Disk, &Disk) -> (usize, usize)| -> Vec<String> {
        let document = dev.tracker(["tree"]).args(options).json();
        let family = |tree: &Value| {
            for join in list(&tree["joins"]) {
                let (differing, either) =
                    measure(disk(&disks, &join["closest"][0]), disk(&disks, &join["closest"][1]));
                assert_eq!(join["distance"], differing);
                assert_near(&join["share"], differing as f64 / either as f64);
            }
            assert_eq!(list(&tree["joins"]).len() + 1, list(&tree["images"]).len());
            let names: BTreeSet<_> =
                list(&tree["images"]).iter().map(|image| disk(&disks, image).name).collect();
            Vec::from_iter(names).join(" ")
        };
        list(&document["trees"]).iter().map(family).collect()
    };

    assert_eq!(
        families(&[], Disk::differing_clusters),
        ["base patched patched-again", "rebuilt rebuilt-too", "stranger"]
    );
    assert_eq!(
        families(&["--by", "content"], Disk::differing_blocks),
        ["base patched patched-again rebuilt rebuilt-too", "stranger"]
    );
    assert_eq!(families(&["--unrelated", "100%"], Disk::differing_clusters).len(), 1);
    assert_eq!(families(&["--unrelated", "0"], Disk::differing_clusters).len(), 6);
    let half = disks[0].differing_clusters(&disks[1]).0 as f64 / 2.0;
    let newick =
        dev.tracker(["tree", "base", "patched", "stranger", "base", "--format", "newick"]).succeeds().text();
    assert_eq!(newick, format!("('base':{half},'patched':{half});\n'stranger';"));
}

#[test]
fn an_empty_library_and_an_empty_disk_have_answers_and_an_unknown_image_is_named() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    assert_eq!(dev.tracker(["matrix", "--pairs"]).json()["pairs"], json!([]));
    assert_eq!(dev.tracker(["tree"]).json()["trees"], json!([]));
    dev.tracker(["forecast"]).fails(Kind::NotFound).saying("no images");
    for command in ["matrix", "evolution", "tree", "place"] {
        dev.tracker([command, "nothing"]).fails(Kind::NotFound).saying("nothing");
    }

    let blank = dev.add(&lab.disk("blank", &[0; 5000]));
    assert_eq!(dev.tracker(["tree"]).json()["trees"], json!([{"images": [blank], "joins": []}]));
    assert_eq!(dev.tracker(["evolution", "blank", "blank"]).json()["releases"][1]["overlap"], Value::Null);
    assert_eq!(dev.tracker(["place", "blank"]).json()["sites"][0]["missing"], 0);
    assert_near(&dev.tracker(["forecast"]).json()["cases"][0]["mean"]["exact"], 1.0);
}
