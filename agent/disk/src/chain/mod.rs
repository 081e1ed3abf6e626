//! Finds every file that a disk reads, before qemu sees any of them.
//!
//! qemu opens whatever an image names, and reads zeros where a file is cut short. So the headers are read
//! here, and qemu is handed a graph in which each file and each format is spelled out.

mod descriptor;
mod qcow2;
mod scope;
mod vdi;
mod vhd;
mod vhdx;
mod vmdk;

use std::{
    os::unix::fs::symlink,
    path::{Path, PathBuf},
};

use blockferry_model::{
    block::Position,
    failure::{OnFile, Result},
};
use rangemap::RangeSet;
pub use scope::{Scope, tidy};
use serde_json::{Value, json};
pub(super) use vhdx::VhdxMap;

use super::{Content, Declared, Format, Input, Stamp, identify, input::utf8};

const BACKING_FILE: &str = "backing file";
const DATA_FILE: &str = "data file";
const MAX_DEPTH: usize = 200;
/// More than any table that qemu would load.
const MAX_TABLE: u64 = 512 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scrutiny {
    /// Enough for a file whose every read is held against a seal.
    Headers,
    /// Also that nothing writes to the files, and that they hold all that their tables point to.
    Full,
}

/// A file that an image names.
pub struct Part {
    /// By its name rather than its target, so that pointing a link elsewhere counts as a change.
    pub path: PathBuf,
    /// A backing file is a disk in its own right. An extent or a data file is not.
    pub is_disk: bool,
    /// As it was before it was looked at.
    pub(super) stamp: Stamp,
}

pub(super) struct Chain<'a> {
    scope: &'a Scope,
    scrutiny: Scrutiny,
    /// Where descriptors for qemu are written.
    directory: &'a Path,
    /// The images above the one that is being looked at.
    above: Vec<PathBuf>,
    pub(super) parts: Vec<Part>,
    /// Where the data is, for a format of which qemu cannot tell.
    pub(super) data: Option<RangeSet<Position>>,
}

impl<'a> Chain<'a> {
    pub(super) fn new(scope: &'a Scope, scrutiny: Scrutiny, directory: &'a Path) -> Self {
        Self { scope, scrutiny, directory, above: Vec::new(), parts: Vec::new(), data: None }
    }

    /// qemu's options for `input` and everything under it.
    pub(super) fn node(&mut self, input: &Input, format: Format) -> Result<Value> {
        if self.above.contains(&input.path) {
            return Err(input.damaged("its chain of backing files leads back to it"));
        }
        if self.above.len() == MAX_DEPTH {
            return Err(
                input.refused(format!("under more than {MAX_DEPTH} overlays; merge some with qemu-img"))
            );
        }
        self.above.push(input.path.clone());
        let mut node = json!({"driver": format.driver(), "file": self.file_node(input)?});
        match format {
            Format::Raw => {}
            Format::Qcow2 => qcow2::inspect(self, input, &mut node)?,
            Format::Vmdk => vmdk::inspect(self, input, &mut node)?,
            Format::Vhd => vhd::inspect(input, &mut node)?,
            Format::Vhdx if !VhdxMap::qemu_can_read(input)? => {
                return Err(input
                    .refused("a VHDX with 4 KiB sectors, on which qemu reads no overlay; add it by itself"));
            }
            Format::Vhdx => self.data = Some(VhdxMap::read(input)?.data()).filter(|_| self.above.len() == 1),
            Format::Vdi => vdi::inspect(input)?,
        }
        Ok(node)
    }

    /// Opens a file that `from` names, if it may be read.
    fn part(&mut self, from: &Input, role: &str, name: &[u8]) -> Result<Input> {
        let part = self.scope.follow(from, role, name)?;
        if self.scrutiny == Scrutiny::Full {
            part.ensure_idle()?;
        }
        let stamp = part.stamp()?;
        stamp.settle();
        self.parts.push(Part { path: self.scope.stamped_path(&part), is_disk: role == BACKING_FILE, stamp });
        Ok(part)
    }

    /// The node of a backing file. Where the overlay gives no format, a header may be the guest's work.
    fn backing(&mut self, backing: &Input, format: Option<Format>) -> Result<Value> {
        if format.is_none() && identify(backing, Declared::Auto)? != Content::Disk(Format::Raw) {
            return Err(backing.refused(
                "a backing file whose format its overlay does not give; \
                 record it with `qemu-img rebase -u -b BACKING -F FORMAT OVERLAY`",
            ));
        }
        self.node(backing, format.unwrap_or(Format::Raw))
    }

    /// qemu's options are JSON, so it reaches a path that is not UTF-8 by a link.
    fn file_node(&self, input: &Input) -> Result<Value> {
        let driver = if input.is_device { "host_device" } else { "file" };
        let mut path = input.path.clone();
        if path.to_str().is_none() {
            path = self.directory.join(format!("file-{}-{}", self.above.len(), self.parts.len()));
            symlink(&input.path, &path).on("create", &path)?;
        }
        Ok(json!({"driver": driver, "filename": utf8(&path)?}))
    }
}

/// Reads a table whose length the file itself gave.
fn table(input: &Input, what: &str, offset: u64, entries: u64, width: u64) -> Result<Vec<u8>> {
    let length = entries.saturating_mul(width);
    if length > MAX_TABLE {
        return Err(input.damaged(format!("its {what} cannot have {entries} entries")));
    }
    input.read(what, offset, length)
}
