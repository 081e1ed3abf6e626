//! Runs `qemu-img` for as long as an export goes on.

use std::{path::Path, process::Command, time::Duration};

use blockferry_disk::Tool;
use blockferry_model::failure::{OnFile, Result};

use super::CheckedImage;

pub(super) struct QemuImg<'a> {
    image: &'a CheckedImage,
    purpose: String,
}

impl<'a> QemuImg<'a> {
    /// Fails if it is not installed, which is better learned before a disk has been copied for it.
    /// `purpose` completes "qemu-img is needed to …".
    pub(super) fn find(image: &'a CheckedImage, purpose: String) -> Result<Self> {
        let tool = Self { image, purpose };
        tool.run(&["--version"], &[]).map(|_| tool)
    }

    /// The inner error is what it complained of.
    pub(super) fn run(&self, arguments: &[&str], files: &[&Path]) -> Result<Result<(), String>> {
        let mut command = Command::new("qemu-img");
        // libvirt starts qemu there, so a name that only works from our directory does not pass a check.
        command.current_dir("/").args(arguments);
        for file in files {
            // qemu takes no part of an absolute path for a protocol or an option.
            command.arg(std::path::absolute(file).on("read", file)?);
        }
        let mut tool = Tool::start(command, &self.purpose)?;
        while !tool.has_ended() {
            self.image.ensure_running()?;
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(tool.finish())
    }
}
