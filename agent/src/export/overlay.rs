//! Writes an image as qcow2: on its own, over a parent, or as a member of a tree of such files.

use std::{fs::File, path::Path};

use blockferry_disk::Format;
use blockferry_model::{
    block::{BLOCK, Position},
    failure::{OnFile, Result},
    ids::ImageId,
};
use blockferry_proto::overlay_plan::Footprint;
use rangemap::RangeSet;
use tempfile::NamedTempFile;

use super::{
    CheckedImage, OutputFile,
    cursor::{Cursor, windows},
    difference::difference,
    qcow2::{Backing, Grain, Qcow2Writer},
};

/// The whole file, which has yet to be given its name.
pub(super) fn draft(
    image: &CheckedImage,
    parent: Option<(&CheckedImage, Backing)>,
    grain: Grain,
    output: &OutputFile,
) -> Result<NamedTempFile> {
    let file = output.draft()?;
    write(image, parent, grain, file.as_file(), output.path()).map(|()| file)
}

pub(super) fn write(
    image: &CheckedImage,
    parent: Option<(&CheckedImage, Backing)>,
    grain: Grain,
    file: &File,
    path: &Path,
) -> Result<()> {
    let (parent, backing) = parent.unzip();
    let mut writer = Qcow2Writer::new(file, image.size(), grain, backing).on("write", path)?;
    if let Some(parent) = parent {
        let mut cursor = Cursor::new(image);
        for window in windows(&whole_clusters(&difference(image, parent)?, grain)) {
            writer.put(window.start, &cursor.blocks(window)?).on("write", path)?;
        }
    } else {
        image.for_each_span(|at, bytes| writer.put(at, bytes).on("write", path))?;
    }
    writer.finish().on("write", path).map(drop)
}

fn whole_clusters(blocks: &RangeSet<Position>, grain: Grain) -> RangeSet<Position> {
    let each = (grain.bytes() / BLOCK) as u64;
    blocks
        .iter()
        .map(|run| Position(run.start.0 / each * each)..Position(run.end.0.next_multiple_of(each)))
        .collect()
}

/// What an image's file in a tree is called.
pub(crate) fn member_name(image: ImageId) -> String {
    format!("{image}.qcow2")
}

/// Writes an image's file beside its parent's, and returns its length and warnings. It is read-only, since a write
/// to it would change every image above it.
pub(crate) fn write_member(
    image: &CheckedImage,
    parent: Option<&CheckedImage>,
    output: &OutputFile,
) -> Result<(u64, Vec<String>)> {
    let parent =
        parent.map(|parent| (parent, Backing { name: member_name(parent.id()), format: Format::Qcow2 }));
    let output = output.read_only();
    let draft = draft(image, parent, Grain::Large, &output)?;
    let length = draft.as_file().metadata().on("read", output.path())?.len();
    Ok((length, output.publish(draft)?))
}

/// The length that [`write_member`] will return for a disk of this size.
pub(crate) fn predict_member(size: u64, Footprint { clusters, tables }: Footprint) -> u64 {
    Grain::Large.file_length(size, clusters + tables)
}
