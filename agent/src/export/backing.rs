//! The file under an overlay, which a hypervisor's qemu will read with no help from us.

use std::path::{Path, PathBuf};

use blockferry_disk::{Format, Input};
use blockferry_host::durable;
use blockferry_model::failure::{Failure, Kind, OnFile, Result};

use super::{CheckedImage, OutputFile, qcow2::Backing, qemu_img::QemuImg};

/// In a qcow2 header: where the backing file's name is, and the byte and bit that say that there is a data file.
const BACKING_NAME_AT: std::ops::Range<usize> = 8..16;
const HAS_DATA_FILE: (usize, u8) = (79, 1 << 2);

pub(super) struct ParentFile {
    path: PathBuf,
    format: Format,
}

impl ParentFile {
    pub(super) fn of(parent: &CheckedImage) -> Result<Self> {
        let Some((path, format)) = parent.file()? else {
            let (id, short) = (parent.id(), parent.id().short());
            return Err(Kind::NotFound.because(format!(
                "an overlay needs a file of {id}; make one with `agent reconstitute {short}`"
            )));
        };
        let file = Self { path, format };
        // An overlay cannot tell qemu which of a VHD's two sizes holds, and the other may leave out the last sectors.
        if format == Format::Vhd { Err(file.unfit("it is a VHD")) } else { Ok(file) }
    }

    /// Relative if it is beside the overlay, so that the two can move together.
    pub(super) fn named_from(&self, overlay: &Path) -> Result<Backing> {
        let directory = durable::parent(overlay).canonicalize().on("read", durable::parent(overlay))?;
        let name = match self.path.strip_prefix(directory) {
            // qemu would take what comes before a colon for a protocol.
            Ok(name) if name.to_string_lossy().contains(':') => Path::new(".").join(name),
            Ok(name) => name.into(),
            Err(_) => self.path.clone(),
        };
        let name = name
            .to_str()
            .ok_or_else(|| Kind::Usage.because(format!("the path {} is not UTF-8", name.display())))?;
        Ok(Backing { name: name.into(), format: self.format })
    }

    /// Has qemu read the overlay by itself, and compares that with the image. We read some disks better than it
    /// does: it skips a VMDK's `ZERO` and read-only extents, for one, which shifts all that follows them.
    pub(super) fn ensure_backs(
        &self,
        overlay: &Path,
        image: &CheckedImage,
        output: &OutputFile,
    ) -> Result<()> {
        if self.reads_alike()? {
            return Ok(());
        }
        let qemu_img = QemuImg::find(image, format!("check an overlay on a {} file", self.format))?;
        let raw = durable::temporary(durable::parent(output.path()), 0o600)?;
        image.write_raw(raw.as_file(), output.path())?;
        qemu_img.run(&["compare", "-f", "raw", "-F", "qcow2"], &[raw.path(), overlay])?.map_err(|complaint| {
            self.unfit(&format!(
                "qemu does not read it as the disk that it is (`qemu-img compare`: {complaint})"
            ))
        })
    }

    /// A raw file, and a qcow2 that names no other, leave qemu nothing to take in another way.
    fn reads_alike(&self) -> Result<bool> {
        if self.format != Format::Qcow2 {
            return Ok(self.format == Format::Raw);
        }
        let (byte, bit) = HAS_DATA_FILE;
        let header = Input::open(&self.path)?.read("header", 0, byte as u64 + 1)?;
        Ok(header[BACKING_NAME_AT] == [0; 8] && header[byte] & bit == 0)
    }

    fn unfit(&self, why: &str) -> Failure {
        Kind::Usage.because(format!(
            "{} cannot back an overlay: {why}; make a raw file of it with `agent add --copy`",
            self.path.display()
        ))
    }
}
