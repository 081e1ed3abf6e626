//! Opens a file with the reader that its format needs.

use std::path::Path;

use blockferry_model::failure::Result;

use crate::{
    Disk, Form, Format, Input, RawDisk,
    chain::{Chain, Part, Scope, Scrutiny, VhdxMap},
    fixed_vhd_size,
    qemu::{self, QemuDisk},
    vhdx::VhdxDisk,
};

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
