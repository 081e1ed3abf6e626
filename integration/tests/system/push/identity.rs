//! An image's uuid follows from its content and size alone.

use std::fs;

use blockferry_integration::{BLOCK, MIB, args, disk};
use sha1::{Digest, Sha1};

use crate::fleet::{Fleet, image_of};

/// Where a node starts, in blocks, and its name.
type Node = (u64, [u8; 32]);

fn hash(parts: &[&[u8]]) -> [u8; 32] {
    blake3::hash(&parts.concat()).into()
}

/// Groups items: a group ends after 128, or from the fourth on with a key whose first byte 32 divides.
fn groups<T>(items: &[T], key: impl Fn(&T) -> u8) -> Vec<&[T]> {
    let mut length = 0;
    let ends = |item: &T| {
        length += 1;
        let ends = length == 128 || (length >= 4 && key(item).is_multiple_of(32));
        length *= usize::from(!ends);
        ends
    };
    let ends: Vec<_> = items.iter().map(ends).collect();
    let mut rest = items;
    ends.split_inclusive(|&ends| ends).map(|group| rest.split_off(..group.len()).unwrap()).collect()
}

/// The stored format, written out again with none of the product's code.
fn naive_uuid(bytes: &[u8]) -> String {
    let blocks: Vec<(u64, &[u8])> = (0..).zip(bytes.chunks(BLOCK)).collect();
    let extents = blocks.split(|(_, block)| block.iter().all(|&byte| byte == 0));
    let span = |blocks: &[(u64, &[u8])]| -> Node {
        let seal = hash(&blocks.iter().map(|block| block.1).collect::<Vec<_>>());
        let fingerprints: Vec<u8> = blocks.iter().flat_map(|block| Sha1::digest(block.1)).collect();
        (blocks[0].0, hash(&[b"blockferry span\n", &seal, &fingerprints]))
    };
    let encode = |nodes: &[Node], from: u64| -> Vec<u8> {
        nodes.iter().flat_map(|(start, name)| [&(start - from).to_le_bytes()[..], name].concat()).collect()
    };
    let branch = |nodes: &[Node]| (nodes[0].0, hash(&[b"blockferry branch\n", &encode(nodes, nodes[0].0)]));
    let mut level: Vec<Node> =
        extents.flat_map(|extent| groups(extent, |block| Sha1::digest(block.1)[0])).map(span).collect();
    loop {
        level = groups(&level, |node| node.1[0]).into_iter().map(branch).collect();
        if level.len() <= 1 {
            break;
        }
    }
    let seal = hash(&[b"blockferry image\n", &(bytes.len() as u64).to_le_bytes(), &encode(&level, 0)]);
    uuid::Uuid::new_v8(seal[..16].try_into().unwrap()).to_string()
}

#[test]
fn uuids_never_change() {
    let fleet = Fleet::new();
    let many_spans = disk::blocks((1..1500).map(|label| if label % 3 == 0 { 0 } else { label }));
    let golden = [
        (Vec::new(), "7cb7415f-60cd-8f72-b0f4-1270f0095e2c"),
        (vec![0; 5000], "f7790494-bbd6-8c9d-9a41-7b105cc623e2"),
        (b"blockferry".to_vec(), "b20efd44-c0d8-820e-a53d-f25030137c02"),
        (disk::blocks([9; 300]), "b1763e77-f3eb-85fc-9163-e339547ab3fb"),
        (many_spans, "89208521-7308-8075-a3df-7da13b65979f"),
        // Longer than the scan reads at once, on any number of cores up to four.
        (
            [vec![0; 3 * BLOCK], disk::noise(1, 17 * MIB + 513)].concat(),
            "ca7f6bf9-8225-8611-ad29-accece25f502",
        ),
    ];
    for (index, (bytes, uuid)) in golden.iter().enumerate() {
        assert_eq!(fleet.build(&format!("{index}.img"), bytes), naive_uuid(bytes), "disk {index}");
        assert_eq!(naive_uuid(bytes), *uuid, "disk {index}");
    }
}

#[test]
fn holes_do_not_change_the_uuid_and_trailing_zeros_do() {
    let fleet = Fleet::new();
    let bytes = disk::blocks([0, 0, 1, 2, 0, 0, 0, 3, 0]);
    let sparse = fleet.build("sparse.img", &bytes);
    fs::write(fleet.lab.path("full.img"), &bytes).unwrap();
    assert_eq!(fleet.site("other").add(&fleet.lab.path("full.img")), sparse);
    for zeros in [1, BLOCK] {
        assert_ne!(fleet.build("longer.img", &[bytes.clone(), vec![0; zeros]].concat()), sparse);
    }
}

#[test]
fn an_unchanged_file_is_not_scanned_twice_and_a_changed_one_is_noticed() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("web.img", &disk::noise(1, 20 * BLOCK));
    let add = fleet.dev.agent(args!["add", file]);
    let first = add.json();
    assert_eq!(first["scanned"], true);
    // A scan would pass this point, and crash.
    assert_eq!(add.clone().faults("scan.done=return(crash)").succeeds().text(), image_of(&first));

    // The same size and modification time, as `rsync -t --inplace` leaves them.
    let modified = fs::metadata(&file).unwrap().modified().unwrap();
    disk::patch(&file, 5000, b"changed");
    fs::File::open(&file).unwrap().set_modified(modified).unwrap();
    assert_eq!(image_of(&add.json()), naive_uuid(&fs::read(&file).unwrap()));
}

#[test]
fn an_unchanged_file_is_not_copied_twice() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("web.img", &disk::noise(1, 20 * BLOCK));
    let add = fleet.dev.agent(args!["add", file, "--copy"]);
    let first = add.succeeds().text();
    assert_eq!(add.clone().faults("scan.done=return(crash)").succeeds().text(), first);
    disk::patch(&file, 5000, b"changed");
    assert_eq!(add.succeeds().text(), naive_uuid(&fs::read(&file).unwrap()));
    fleet.dev.agent(["push", &first, "--copy"]).fails(blockferry_model::failure::Kind::NotFound);
}
