//! What a VMDK file names, and whether all of it is there.

use std::{fs, os::unix::fs::symlink};

use blockferry_model::{
    failure::{OnFile, Result},
    names::printable,
};
use serde_json::{Value, json};

use super::{
    BACKING_FILE, Chain, Scrutiny,
    descriptor::{Descriptor, ExtentLine, Storage},
    table, utf8,
};
use crate::{Format, Input, SECTOR, input::little};

const MAGIC: &[u8] = b"KDMV";
const MAX_DESCRIPTOR: u64 = 1 << 20;
const NO_PARENT: u32 = u32::MAX;
const DIRECTORY_IN_FOOTER: u64 = u64::MAX;
const HAS_MARKERS: u64 = 1 << 17;
/// The sector and the length that precede a compressed grain.
const MARKER: u64 = 12;

pub(super) fn inspect(chain: &mut Chain, input: &Input, node: &mut Value) -> Result<()> {
    let descriptor = descriptor(input)?;
    if descriptor.value("encryption.keySafe").or(descriptor.value("encryption.data")).is_some() {
        return Err(input.refused("encrypted; decrypt it with VMware's tools, and add the result"));
    }
    let is_sparse = input.read_some(0, 4)? == MAGIC;
    let Some(own_id) = descriptor.content_id("CID") else {
        return Err(if is_sparse {
            input.refused("one extent of a split VMDK; add the small .vmdk file that lists the extents")
        } else {
            input.truncated("its descriptor has no CID")
        });
    };
    let parent_id = descriptor.content_id("parentCID").unwrap_or(NO_PARENT);
    let parent_name = descriptor.value("parentFileNameHint").filter(|name| !name.is_empty());
    // What a library already holds stays readable.
    if descriptor.has_virtualbox_parent()
        && (parent_name.is_none() || parent_id == NO_PARENT)
        && !chain.scope.known
    {
        return Err(input.refused(
            "a VirtualBox snapshot, which has only what differs from its parent; flatten it with `VBoxManage clonemedium` first",
        ));
    }
    if is_sparse {
        sparse_sectors(input, chain.scrutiny)?;
    } else {
        // qemu skips the extents that it does not know, and would open the others wherever they are. It
        // gets a descriptor of our own, which names only links to the files that were checked.
        let mut text =
            format!("version=1\nCID={own_id:08x}\nparentCID={parent_id:08x}\ncreateType=\"vmfs\"\n");
        let extents = descriptor.extents().map_err(|line| {
            input.refused(format!(
                "a VMDK with an extent that is not read ({}); convert it with qemu-img",
                printable(line)
            ))
        })?;
        if extents.is_empty() {
            return Err(input.truncated("its descriptor lists no extents"));
        }
        for (index, extent) in extents.iter().enumerate().filter(|(_, extent)| extent.sectors > 0) {
            text += &link_extent(chain, input, extent, &format!("{}-{index}", chain.above.len()))?;
        }
        let path = chain.directory.join(format!("{}.vmdk", chain.above.len()));
        fs::write(&path, text).on("write", &path)?;
        node["file"] = json!({"driver": "file", "filename": utf8(&path)?});
    }
    node["backing"] = Value::Null;
    match parent_name {
        Some(name) => {
            let parent = chain.part(input, BACKING_FILE, name.as_bytes())?;
            if self::descriptor(&parent)?.content_id("CID") != Some(parent_id) {
                return Err(input.damaged(format!("{} has changed since it was made", parent.name())));
            }
            node["backing"] = chain.backing(&parent, Some(Format::Vmdk))?;
        }
        None if parent_id != NO_PARENT && parent_id != 0 => {
            return Err(input.damaged("it has a parent, and does not name it"));
        }
        None => {}
    }
    Ok(())
}

fn descriptor(input: &Input) -> Result<Descriptor> {
    if input.read_some(0, 4)? != MAGIC {
        return Ok(Descriptor::new(&input.read_some(0, MAX_DESCRIPTOR)?));
    }
    let header = input.read("header", 0, SECTOR)?;
    let [offset, length] = [28, 36].map(|at| little(&header, at, 8).saturating_mul(SECTOR));
    Ok(Descriptor::new(&input.read("descriptor", offset, length.min(MAX_DESCRIPTOR))?))
}

/// Checks an extent, gives it the name `link` in the private directory, and returns its line.
fn link_extent(chain: &mut Chain, input: &Input, extent: &ExtentLine, link: &str) -> Result<String> {
    let (sectors, path) = (extent.sectors, chain.directory.join(link));
    match extent.storage {
        Storage::Zeros => {
            fs::File::create(&path).and_then(|file| file.set_len(sectors * SECTOR)).on("write", &path)?;
            Ok(format!("RW {sectors} FLAT \"{link}\" 0\n"))
        }
        Storage::Flat { name, first_sector } => {
            let part = chain.part(input, "extent", name.as_bytes())?;
            part.ensure_has("data", first_sector * SECTOR, sectors * SECTOR)?;
            symlink(&part.path, &path).on("write", &path)?;
            Ok(format!("RW {sectors} FLAT \"{link}\" {first_sector}\n"))
        }
        Storage::Sparse { name } => {
            let part = chain.part(input, "extent", name.as_bytes())?;
            if sparse_sectors(&part, chain.scrutiny)? != sectors {
                return Err(part.damaged(format!("it has not the size that {} gives it", input.name())));
            }
            symlink(&part.path, &path).on("write", &path)?;
            Ok(format!("RW {sectors} SPARSE \"{link}\"\n"))
        }
    }
}

/// Checks a sparse extent, and returns its capacity.
fn sparse_sectors(input: &Input, scrutiny: Scrutiny) -> Result<u64> {
    let mut header = input.read("header", 0, SECTOR)?;
    // With no capacity, qemu would follow the descriptor inside it to other files.
    if !header.starts_with(MAGIC) || little(&header, 12, 8) == 0 {
        return Err(input.damaged("its header is not that of a sparse VMDK extent"));
    }
    if little(&header, 56, 8) == DIRECTORY_IN_FOOTER {
        header = input.read("footer", input.length.saturating_sub(2 * SECTOR), SECTOR)?;
        if !header.starts_with(MAGIC) || little(&header, 56, 8) == DIRECTORY_IN_FOOTER {
            return Err(input.truncated("the footer that ends a stream-optimized VMDK is not there"));
        }
    }
    let (sectors, grain, per_table) =
        (little(&header, 12, 8), little(&header, 20, 8), little(&header, 44, 4));
    if !(1..=1 << 21).contains(&grain) || !(1..=512).contains(&per_table) {
        return Err(input.damaged("its header gives an impossible size of grain or table"));
    }
    if scrutiny == Scrutiny::Headers {
        return Ok(sectors);
    }
    let directory_at = little(&header, 56, 8).saturating_mul(SECTOR);
    let directory = table(input, "grain directory", directory_at, sectors.div_ceil(grain * per_table), 4)?;
    // The grain that lies last in the file, and the guest's sector where it begins.
    let mut last = None;
    for (entry, start) in directory.chunks(4).zip((0..sectors).step_by((grain * per_table) as usize)) {
        if little(entry, 0, 4) != 0 {
            let grains = table(input, "grain table", little(entry, 0, 4) * SECTOR, per_table, 4)?;
            let grains = grains.chunks(4).map(|entry| little(entry, 0, 4));
            last = last.max(grains.zip((start..sectors).step_by(grain as usize)).max());
        }
    }
    // 0 and 1 stand for a grain that is absent, and one of zeros.
    if let Some((offset, at)) = last.filter(|last| last.0 > 1).map(|last| (last.0 * SECTOR, last.1)) {
        let length = if little(&header, 8, 4) & HAS_MARKERS == 0 {
            grain.min(sectors - at) * SECTOR
        } else {
            MARKER + little(&input.read("data", offset, MARKER)?, 8, 4)
        };
        input.ensure_has("data", offset, length)?;
    }
    Ok(sectors)
}
