//! Damaged library files give an error or the true content, and never a panic.

use std::{fs, path::PathBuf};

use blockferry_damage as damage;
use blockferry_model::{block::BLOCK, ids::ImageId};
use tempfile::TempDir;

use crate::{Addition, Library, Taken, scan::Scanned};

const COPIES: usize = 500;

fn noise(seed: u8, blocks: u64) -> Vec<u8> {
    let mut bytes = vec![0; blocks as usize * BLOCK];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

struct Site {
    directory: TempDir,
    library: Library,
}

impl Site {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let library =
            Library::open(&directory.path().join("library"), None, &"dev".parse().unwrap()).unwrap();
        Self { directory, library }
    }

    fn add(&self, bytes: &[u8]) -> ImageId {
        let path = self.directory.path().join(blake3::hash(bytes).to_string());
        fs::write(&path, bytes).unwrap();
        let addition = Addition {
            path,
            declared: None,
            download: None,
            member: None,
            allowed: Vec::new(),
            description: Default::default(),
            copy: false,
            trim: false,
            must_be_layer: false,
        };
        let Taken::Image { added, .. } = self.library.intake.add(addition, &Scanned::default()).unwrap()
        else {
            panic!("noise is no layer");
        };
        added.image
    }

    fn only_file_in(&self, folder: &str) -> PathBuf {
        fs::read_dir(self.library.root().join(folder)).unwrap().next().unwrap().unwrap().path()
    }
}

#[test]
fn a_damaged_manifest_gives_the_true_spans_or_an_error() {
    let site = Site::new();
    // Zeros end spans, so these few blocks make a tree.
    let parts: Vec<_> = (0..100).map(|seed| [noise(seed, 1), vec![0; BLOCK]].concat()).collect();
    let (image, path) = (site.add(&parts.concat()), site.only_file_in("manifests"));
    let read = || {
        let manifest = site.library.manifests.open(image)?;
        let (size_and_data, outline) = (manifest.size_and_data()?, manifest.outline()?);
        Ok::<_, blockferry_model::failure::Failure>((size_and_data, manifest.checksum(), outline))
    };
    let (good, truth) = (fs::read(&path).unwrap(), read().unwrap());
    for bytes in damage::bytes(&good, 4 * COPIES) {
        fs::write(&path, bytes).unwrap();
        assert!(read().ok().is_none_or(|read| read == truth));
    }
}

#[test]
fn a_damaged_record_is_named_in_the_error() {
    let site = Site::new();
    site.add(&noise(1, 2));
    let path = site.only_file_in("records");
    let good = fs::read(&path).unwrap();
    let failures = damage::bytes(&good, COPIES).filter_map(|bytes| {
        fs::write(&path, bytes).unwrap();
        site.library
            .records
            .inventory()
            .map_or_else(Some, |inventory| inventory.unreadable.into_values().next())
    });
    let named = failures.inspect(|failure| assert!(failure.message.contains(path.to_str().unwrap())));
    assert!(named.count() > COPIES / 2);
}
