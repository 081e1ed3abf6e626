//! Has `qemu-img` write the formats of other hypervisors.

use std::{fs::File, path::Path, process::Command, time::Duration};

use blockferry_common::{
    durable,
    failure::{Kind, OnFile, Result},
};

use super::CheckedImage;
use crate::disk::{Format, Tool};

/// Converts a checked raw copy, and compares the result with it before giving it its name.
pub(super) fn write(image: &CheckedImage, path: &Path, format: Format, options: &str) -> Result<()> {
    if image.size() == 0 {
        return Err(Kind::Usage.because(format!("an empty image cannot be {format}")));
    }
    let qemu_img = |arguments: &[&str], files: &[&Path]| {
        let mut command = Command::new("qemu-img");
        command.args(arguments).args(files);
        let mut tool = Tool::start(command, &format!("write {format}"))?;
        while !tool.has_ended() {
            image.ensure_running()?;
            std::thread::sleep(Duration::from_millis(5));
        }
        tool.finish().map_err(|complaint| {
            let kind = if complaint.contains("No space left") { Kind::NoSpace } else { Kind::Other };
            kind.because(format!(
                "cannot write {}: `qemu-img {}` failed: {complaint}",
                path.display(),
                arguments[0]
            ))
        })
    };
    // A missing qemu is found out before the copy is made.
    qemu_img(&["--version"], &[])?;
    // A VMDK holds its own name, so it is written under that name in a directory of its own. The path is
    // absolute so that qemu takes no part of it for a protocol or an option.
    let beside = std::path::absolute(durable::parent(path)).on("read", path)?;
    let (directory, _lock) = durable::temporary_directory(&beside)?;
    let converted = directory.path().join(path.file_name().unwrap_or_default());
    let raw = durable::temporary(directory.path(), 0o600)?;
    image.write_raw(raw.as_file(), path)?;
    qemu_img(&["convert", "-f", "raw", "-O", format.driver(), "-o", options], &[raw.path(), &converted])?;
    qemu_img(&["compare", "-f", "raw", "-F", format.driver()], &[raw.path(), &converted])?;
    drop(raw);
    File::open(&converted).and_then(|file| file.sync_all()).on("sync", path)?;
    durable::rename("export.name", &converted, path)
}
