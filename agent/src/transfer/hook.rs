//! Hands a delivered disk to the site's own system.

use std::{
    io::{Read, Seek, SeekFrom},
    path::Path,
    process::Stdio,
};

use blockferry_host::task::blocking;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{ImageName, printable},
};
use tokio::process::Command;

/// How much of the end of a failed command's output goes into the error.
const OUTPUT_SHOWN: u64 = 1000;

/// The operator's shell command. What others chose reaches it only through the environment.
#[derive(Clone, Debug)]
pub(crate) struct Hook(pub(crate) String);

impl Hook {
    pub(crate) async fn run(&self, image: ImageId, name: Option<&ImageName>, path: &Path) -> Result<()> {
        let cannot = |error| Kind::Other.because(format!("cannot run the --on-available command: {error}"));
        // A file and not a pipe, which a process that the command leaves running would hold open.
        let mut output = tempfile::tempfile().map_err(cannot)?;
        let status = Command::new("sh")
            .args(["-c", &self.0])
            .env("FERRY_IMAGE_PATH", path)
            .env("FERRY_IMAGE_UUID", image.to_string())
            .env("FERRY_IMAGE_NAME", name.map_or("", ImageName::as_str))
            .env_remove("FERRY_CREDENTIALS")
            .env_remove("FERRY_SIGN")
            .env_remove("FERRY_ID_TOKEN")
            .stdin(Stdio::null())
            .stdout(output.try_clone().map_err(cannot)?)
            .stderr(output.try_clone().map_err(cannot)?)
            .kill_on_drop(true)
            .status()
            .await
            .map_err(cannot)?;
        let tail = blocking(move || {
            let mut tail = Vec::new();
            output.seek(SeekFrom::Start(output.metadata()?.len().saturating_sub(OUTPUT_SHOWN)))?;
            output.take(OUTPUT_SHOWN).read_to_end(&mut tail).map(|_| tail)
        });
        let said = printable(String::from_utf8_lossy(&tail.await.map_err(cannot)?).trim());
        tracing::info!(%image, output = said, "the --on-available command ended with {status}");
        if status.success() {
            return Ok(());
        }
        Err(Kind::Other.because(format!(
            "the image arrived, but the site's --on-available command failed with {status} (\"{said}\"); push again to rerun it"
        )))
    }
}
