//! What is not written, and not read.

use blockferry_integration::{BLOCK, delivered, disk};
use serde_json::Value;

use super::{BLOCKS, CHANGED, Scene, release, room};
use crate::fleet::{bytes, contents, files_in, image_of, list};

fn bases(published: &Value) -> Vec<&str> {
    list(&published["patches"]).iter().map(|patch| patch["from"][0].as_str().unwrap()).collect()
}

#[test]
fn a_reader_takes_blocks_from_images_that_the_depot_never_heard_of() {
    let scene = Scene::new();
    let wanted = scene.lab.disk("combo", &disk::blocks((1..=1000).chain([0, 0, 7, 7, 7, 1001, 1001])));
    // One has whole spans of it, elsewhere. The other has only single blocks.
    let held = [
        scene.lab.disk("shifted", &disk::blocks((5000..5003).chain(1..=500))),
        scene.lab.disk("shuffled", &disk::blocks((501..=950).rev())),
    ];
    scene.at("dev", "publish combo").succeeds();
    ["shifted", "shuffled"]
        .iter()
        .for_each(|name| drop(scene.at("paris", &format!("add {name}")).succeeds()));
    let pulled = scene.at("paris", "pull combo").json();
    disk::assert_same(&wanted, &delivered(&pulled, "paris"));
    assert_eq!(bytes(&pulled, "missing") as u64, disk::missing_bytes(&wanted, &held));
    assert!(bytes(&pulled, "wire") < 130 * BLOCK, "{pulled:#}");
}

#[test]
fn a_depot_keeps_each_block_once_whichever_image_brought_it() {
    let scene = Scene::new();
    let disks =
        [disk::blocks((1..=200).chain(1..=200)), disk::blocks(150..=300), disk::blocks((1..=300).rev())];
    for (number, (content, missing)) in disks.iter().zip([200, 100, 0]).enumerate() {
        let file = scene.lab.disk(&format!("disk-{number}"), content);
        let published = scene.at(&format!("ci-{number}"), &format!("publish disk-{number}")).json();
        assert_eq!(bytes(&published, "missing"), missing * BLOCK);
        let site = format!("site-{number}");
        disk::assert_same(&file, &delivered(&scene.at(&site, &format!("pull disk-{number}")).json(), &site));
    }
    assert!(room(&scene.lab.path("www")) < 305 * BLOCK);
}

#[test]
fn a_publisher_with_no_history_patches_from_the_last_three_releases() {
    let scene = Scene::new();
    let images = [1, 2, 3, 4].map(|number| {
        let image = scene.publish(number);
        scene.pull(&format!("site-{number}"), number);
        image
    });
    let published = scene.at("runner", &format!("publish {} --tag web:stable", scene.write(5))).json();
    assert_eq!(bases(&published), [&images[3], &images[2], &images[1]]);
    assert!(
        bytes(&published, "read") < BLOCKS * BLOCK,
        "the bases are built mostly from the new disk: {published:#}"
    );
    assert_eq!(files_in(&scene.site("runner"), "records").len(), 1);
    assert_eq!(files_in(&scene.site("runner"), "clusters").len(), 0);

    let wires = [1, 2, 3, 4].map(|number| bytes(&scene.pull(&format!("site-{number}"), 5), "wire"));
    assert!(
        wires[0] > CHANGED * BLOCK && wires[1..].iter().all(|&wire| wire < CHANGED * BLOCK / 10),
        "{wires:?}"
    );
    let chosen = scene.at("dev", &format!("publish {} --from v1", scene.write(6))).json();
    assert_eq!(bases(&chosen), [&images[0]]);
}

#[test]
fn a_release_is_promoted_and_rolled_back_from_a_machine_that_has_no_disk() {
    let scene = Scene::new();
    let first = scene.publish(1);
    scene.pull("paris", 1);
    scene.at("dev", &format!("publish {} --tag web:staging", scene.write(2))).succeeds();
    assert_eq!(bases(&scene.at("laptop", "publish web:staging --tag web:stable").json()), [&first]);
    assert_eq!(contents(&scene.site("laptop")), [] as [&std::path::Path; 0]);
    assert!(bytes(&scene.pull("paris", 2), "wire") < CHANGED * BLOCK / 10);

    scene.at("laptop", "publish v1 --tag web:stable").succeeds();
    assert_eq!(bytes(&scene.pull("paris", 1), "missing"), 0);
}

#[test]
fn a_staged_image_is_built_later_with_the_depot_gone() {
    let scene = Scene::new();
    scene.publish(1);
    scene.pull("paris", 1);
    let image = scene.publish(2);
    assert_eq!(scene.at("paris", "pull web:stable --stage").json()["sites"]["paris"]["staged"], true);
    scene.assert_boots("paris", 1);
    scene.lab.sh("mv www away");
    scene.at("paris", &format!("reconstitute {image} --output built")).succeeds();
    disk::assert_holds(&scene.lab.path("built"), &release(2));
    scene.lab.sh("mv away www");
    assert_eq!(bytes(&scene.pull("paris", 2), "missing"), 0);
}

#[test]
fn a_site_is_kept_in_order_with_no_tracker() {
    let scene = Scene::new();
    let images = [1, 2, 3, 4].map(|number| {
        scene.publish(number);
        image_of(&scene.pull("paris", number))
    });
    scene.at("paris", "pin v1").succeeds();
    scene.at("paris", "prune --keep 2").succeeds();
    let listed = scene.at("paris", "list").json();
    let held = Vec::from_iter(list(&listed["images"]).iter().map(image_of));
    assert!(held.len() == 3 && !held.contains(&images[1]), "{listed:#}");
    assert_eq!(image_of(&scene.at("paris", "status web:stable").json()), images[3]);
    scene.at("paris", "remove v3").succeeds();
    scene.at("paris", "verify").succeeds();
    scene.assert_boots("paris", 4);
}

#[test]
fn disks_of_odd_shapes_come_back_as_they_were() {
    let scene = Scene::new();
    let shapes = [
        vec![0; 3 * BLOCK],
        disk::noise(1, 512),
        [disk::blocks([0, 0, 1, 0, 2]), disk::text(1, BLOCK + 512)].concat(),
        disk::blocks([3; 5000].into_iter().chain([0; 9])),
        disk::blocks([4, 4, 0, 3, 3, 4]),
    ];
    for (number, content) in shapes.iter().enumerate() {
        scene.lab.disk(&format!("odd-{number}"), content);
        scene.at("dev", &format!("publish odd-{number} --tag web:stable --format raw")).succeeds();
        for site in ["paris", &format!("empty-{number}")] {
            scene.at(site, "pull web:stable").succeeds();
            disk::assert_holds(&scene.link(site), content);
        }
    }
}
