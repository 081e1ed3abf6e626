//! Has `qemu-img` write the formats of other hypervisors.

use std::os::unix::fs::MetadataExt;

use blockferry_disk::Format;
use blockferry_host::{durable, space::free_bytes};
use blockferry_model::failure::{Kind, OnFile, Result};

use super::{CheckedImage, OutputFile, qemu_img::QemuImg};

/// What headers and tables can take.
const FORMAT_OVERHEAD: u64 = 16 << 20;

/// Converts a checked raw copy, and compares the result with it before giving it its name. Returns warnings.
pub(super) fn write(
    image: &CheckedImage,
    output: &OutputFile,
    format: Format,
    options: &str,
) -> Result<Vec<String>> {
    if image.size() == 0 {
        return Err(Kind::Usage.because(format!("an empty image cannot be {format}")));
    }
    let (path, qemu_img) = (output.path(), QemuImg::find(image, format!("write {format}"))?);
    let run = |arguments: &[&str], files: &[&std::path::Path]| {
        qemu_img.run(arguments, files)?.map_err(|complaint| {
            // Its exit code is 1 whatever went wrong.
            let kind = if lacks_room_for_another(files[0]) { Kind::NoSpace } else { Kind::Other };
            kind.because(format!(
                "cannot write {}: `qemu-img {}` failed: {complaint}",
                path.display(),
                arguments[0]
            ))
        })
    };
    // A VMDK holds its own name, so it is written under that name in a directory of its own.
    let (directory, _lock) = output.private_directory()?;
    let converted = directory.path().join(path.file_name().unwrap_or_default());
    let raw = durable::temporary(directory.path(), 0o600)?;
    image.write_raw(raw.as_file(), path)?;
    run(&["convert", "-f", "raw", "-O", format.driver(), "-o", options], &[raw.path(), &converted])?;
    run(&["compare", "-f", "raw", "-F", format.driver()], &[raw.path(), &converted])?;
    drop(raw);
    output.publish_path(&std::fs::File::open(&converted).on("read", path)?, &converted)
}

/// Whether the file system of a raw copy is too full to take it again in another format.
fn lacks_room_for_another(raw: &std::path::Path) -> bool {
    let (Ok(free), Ok(metadata)) = (free_bytes(raw), raw.metadata()) else { return false };
    free < metadata.blocks() * 512 + FORMAT_OVERHEAD
}
