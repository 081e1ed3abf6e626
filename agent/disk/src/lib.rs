//! Reads a disk as its guest sees it, whatever its format, and whatever it is packed in.

mod bytes;
mod chain;
mod contents;
mod device;
pub mod file;
mod format;
mod input;
pub mod layer;
mod probe;
mod qemu;
mod raw;
mod sparse;
mod stamp;
pub mod unpack;
mod vhdx;

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use blockferry_model::{
    block::{Extent, Position},
    failure::{Failure, Kind, Result},
};
use chain::{Chain, Scrutiny, VhdxMap};
pub use chain::{Part, SECTOR, Scope, fixed_vhd_size, tidy};
pub use contents::{Contents, FileSystemKind};
pub use format::{Declared, Form, Format};
pub use input::{Input, damaged, little, truncated};
pub use probe::{Content, HEAD, Packing, Recognition, by_head, by_magic, identify, is_tar_header, recognise};
use qemu::QemuDisk;
pub use qemu::Tool;
use rangemap::RangeSet;
pub use raw::{RawDisk, next_data, read_padded};
pub use sparse::{write_fresh, write_over};
pub use stamp::Stamp;
use vhdx::VhdxDisk;

pub trait Disk: Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    /// Fills `buffer` with whole blocks. What lies past the end reads as zeros.
    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()>;

    /// Says that these blocks will soon be read, so that the disk can work on many reads at once.
    fn prefetch(&self, _extent: Extent) {}

    /// The first blocks at or after `from` that may be something other than zeros.
    fn next_data(&self, from: Position) -> Result<Option<Extent>>;

    /// The stamp that what is being read has now.
    fn stamp(&self) -> Result<Stamp>;

    /// The file, if every block lies in it at its own position, so that storage can be shared with it.
    fn raw_file(&self) -> Option<&File>;

    /// The other files that it reads.
    fn parts(&self) -> &[PathBuf] {
        &[]
    }
}

/// Zeroes what a read would take from past the end of a disk, and returns the rest of its buffer.
fn zero_past_end(size: u64, at: Position, buffer: &mut [u8]) -> &mut [u8] {
    let within = size.saturating_sub(at.offset()).min(buffer.len() as u64);
    let (within, past) = buffer.split_at_mut(within as usize);
    past.fill(0);
    within
}

/// The first of `data` at or after `from`.
fn next_within(data: &RangeSet<Position>, from: Position) -> Option<Extent> {
    data.overlapping(&(from..Position(u64::MAX)))
        .next()
        .map(|data| Extent::from(data.start.max(from)..data.end))
}

fn changed(input: &Input) -> Failure {
    Kind::Verification.because(format!(
        "{} changed while it was being read; try again once nothing writes to it or to the files under it",
        input.name()
    ))
}

/// The stamp under which a packed file's image is remembered. The first release unpacked by other rules, and
/// remembered under the plain stamp, so its answers are never found.
pub fn packed_stamp(stamp: Stamp) -> Stamp {
    stamp.with_parts(vec![Stamp::default()])
}

/// Opens a disk for the first time, when there are no seals yet to tell if it is whole.
pub fn admit(input: Input, format: Format, scope: &Scope) -> Result<Box<dyn Disk>> {
    input.ensure_idle()?;
    read_as(input, format, scope, Scrutiny::Full)
}

/// Opens a file that a library has a record of. It is never probed again.
pub fn open(path: &Path, form: &Form) -> Result<Box<dyn Disk>> {
    open_as(path, form, false)
}

/// If `wary`, its reads have a deadline even on local storage.
pub fn open_as(path: &Path, form: &Form, wary: bool) -> Result<Box<dyn Disk>> {
    let input = Input::open(path)?.at(form.link.as_deref().unwrap_or(path));
    let scope = Scope::around(Some(&input), &form.allowed).of_known(form);
    read_as(Input { may_hang: input.may_hang || wary, ..input }, form.format, &scope, Scrutiny::Headers)
}

fn read_as(input: Input, format: Format, scope: &Scope, scrutiny: Scrutiny) -> Result<Box<dyn Disk>> {
    let raw_size = match format {
        Format::Raw => Some(input.length),
        Format::Vhd => fixed_vhd_size(&input)?,
        Format::Vhdx if !VhdxMap::qemu_can_read(&input)? => return Ok(Box::new(VhdxDisk::open(input)?)),
        _ => None,
    };
    Ok(match raw_size {
        Some(size) => Box::new(RawDisk::new(input, size)),
        None => Box::new(QemuDisk::open(input, format, scope, scrutiny)?),
    })
}

/// The files that a disk names, as far as its first fault. Admitting it tells of that.
pub fn parts(input: &Input, format: Format, scope: &Scope) -> Vec<Part> {
    walk(input, format, scope).0
}

/// The files that a disk names, if its headers are sound and it may read them all.
pub fn all_parts(input: &Input, format: Format, scope: &Scope) -> Result<Vec<Part>> {
    let (parts, walked) = walk(input, format, scope);
    walked.map(|()| parts)
}

fn walk(input: &Input, format: Format, scope: &Scope) -> (Vec<Part>, Result<()>) {
    if !matches!(format, Format::Qcow2 | Format::Vmdk) {
        return (Vec::new(), Ok(()));
    }
    let private = match qemu::private_directory() {
        Ok(private) => private,
        Err(failure) => return (Vec::new(), Err(failure)),
    };
    let mut chain = Chain::new(scope, Scrutiny::Headers, private.path());
    let walked = chain.node(input, format).map(drop);
    (chain.parts, walked)
}
