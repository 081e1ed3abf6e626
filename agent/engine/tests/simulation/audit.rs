//! Holds a library against the true bytes, and rots it.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File},
    os::unix::fs::MetadataExt,
    path::Path,
};

use blockferry_disk::Stamp;
use blockferry_host::durable;
use blockferry_library::{Library, Stored};
use blockferry_model::{block::Blocks, holding::Holding, ids::ImageId};
use serde_json::{Value, json};

use crate::{catalog::Catalog, disk::overwrite, release::Release};

/// What the library has promised, and what the simulation has done to it.
#[derive(Default)]
pub(crate) struct Audit {
    /// Images whose transfers succeeded, and whether each was only staged.
    promised: BTreeMap<ImageId, bool>,
    /// Images that may read wrong, since a file of theirs has rotted.
    tainted: BTreeSet<ImageId>,
}

impl Audit {
    pub(crate) fn promise(&mut self, image: ImageId, staged: bool) {
        self.promised.insert(image, staged);
    }

    pub(crate) fn is_tainted(&self, image: ImageId) -> bool {
        self.tainted.contains(&image)
    }

    /// No promise has been taken back, and of the images in `read`, none that has a status reads wrong.
    pub(crate) fn check(&self, library: &Library, catalog: &Catalog, read: &[ImageId]) {
        let inventory = library.records.inventory().unwrap();
        assert!(inventory.unreadable.is_empty(), "a record is damaged: {:?}", inventory.unreadable);
        for (image, &staged) in self.promised.iter().filter(|(image, _)| !self.tainted.contains(image)) {
            let record = inventory.records.get(image).expect("an image that had arrived is gone");
            let rests_on_rot = self.tainted.iter().any(|&holder| record.needs(Stored::Image(holder)));
            let is_kept = match inventory.holdings[image] {
                Holding::Available { .. } => true,
                Holding::Staged => staged,
                Holding::Suspect => rests_on_rot,
            };
            assert!(is_kept, "a sound image has lost its status: {record:?}");
        }
        for &image in read.iter().filter(|image| !self.tainted.contains(image)) {
            let is_right = match inventory.holdings.get(&image) {
                Some(Holding::Available { path }) => fs::read(path).unwrap() == catalog.release(image).bytes,
                Some(Holding::Staged) => reads_right(library, catalog.release(image)),
                Some(Holding::Suspect) | None => continue,
            };
            assert!(is_right, "a wrong disk has a status");
            assert!(library.manifests.is_whole(image), "a disk has a status and no whole manifest");
        }
    }

    /// Changes one byte of an available image. If that is to be `unseen`, as when a disk decays, its record gets the
    /// file's new stamp.
    pub(crate) fn rot(&mut self, library: &Library, image: ImageId, offset: usize, unseen: bool) -> bool {
        let inventory = library.records.inventory().unwrap();
        let Some(Holding::Available { path }) = inventory.holdings.get(&image) else { return false };
        let (path, mut bytes) = (Path::new(path), fs::read(path).unwrap());
        bytes[offset] = bytes[offset].wrapping_add(1);
        overwrite(path, &bytes);
        durable::sync(&File::open(path).unwrap()).unwrap();
        if unseen {
            let (now, file) =
                (path.metadata().unwrap(), library.root().join(format!("records/{image}.json")));
            let mut record: Value = serde_json::from_slice(&fs::read(&file).unwrap()).unwrap();
            let stamp = &mut record["files"][0]["stamp"];
            stamp["modified"] = json!([now.mtime(), now.mtime_nsec()]);
            stamp["changed"] = json!([now.ctime(), now.ctime_nsec()]);
            durable::write("rot", &file, record.to_string().as_bytes(), 0o600).unwrap();
            Stamp::from(&now).settle();
        }
        let staged_on_it = inventory.records.iter().filter(|(_, record)| record.needs(Stored::Image(image)));
        self.tainted.extend(staged_on_it.map(|(&staged, _)| staged).chain([image]));
        true
    }
}

/// Reads a staged image through its recipe, with no check of the product's in between.
fn reads_right(library: &Library, release: &Release) -> bool {
    let outline = library.manifests.open(release.id).unwrap().outline().unwrap();
    let blocks = library.lender.open([release.id]).unwrap().spans_of(release.id, outline.spans()).unwrap();
    release.spans.iter().all(|&(span, _)| {
        let length = span.bytes_within(outline.size()) as usize;
        blocks.read_new(span).unwrap()[..length] == release.blocks(span)[..length]
    })
}
