//! Runs an operator's shell command, within a time limit. What others chose reaches it only through the environment.

use std::{
    fs::File,
    io::{Read, Seek, SeekFrom},
    os::fd::AsFd,
    path::PathBuf,
    process::Stdio,
    time::Duration,
};

use blockferry_disk::Format;
use blockferry_host::task::blocking;
use blockferry_model::{
    ids::ImageId,
    image::Description,
    names::{ImageName, printable},
};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

/// How much of the end of a failed command's output goes into the error.
const OUTPUT_SHOWN: u64 = 1000;

#[derive(Clone, Debug)]
pub(crate) struct Script {
    pub(crate) text: String,
    pub(crate) limit: Duration,
}

/// Kills all that a command has started, unless the command has ended.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|leader| kill_process_group(leader, Signal::KILL));
    }
}

impl Script {
    /// It gets no key to sign with.
    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", &self.text]).env_remove("FERRY_SIGN").stdin(Stdio::null()).process_group(0);
        command
    }

    /// One for a hook, which is told of an image and of none of the daemon's secrets.
    pub(crate) fn about(
        &self,
        image: ImageId,
        description: &Description,
        (path, format): &(PathBuf, Format),
    ) -> Command {
        let mut command = self.command();
        command.env("FERRY_IMAGE_PATH", path).env("FERRY_IMAGE_UUID", image.to_string());
        command.env("FERRY_IMAGE_FORMAT", format.to_string());
        command.env("FERRY_IMAGE_NAME", description.name().map_or("", ImageName::as_str));
        command.env("FERRY_IMAGE_LABELS", serde_json::json!(description.labels).to_string());
        for secret in ["FERRY_CREDENTIALS", "FERRY_ID_TOKEN", "FERRY_WEBHOOK", "FERRY_WEBHOOK_SECRET"] {
            command.env_remove(secret);
        }
        command
    }

    /// Its output goes to standard error. The error says how it ended.
    pub(crate) async fn run_aloud(&self, mut command: Command) -> Result<(), String> {
        command.stdout(std::io::stderr().as_fd().try_clone_to_owned().map_err(cannot)?);
        self.wait_for(command).await
    }

    /// Gives the end of its output. The error has that too.
    pub(crate) async fn run_quietly(&self, mut command: Command) -> Result<String, String> {
        // A file and not a pipe, which a process that the command leaves running would hold open.
        let output = tempfile::tempfile().map_err(cannot)?;
        command.stdout(output.try_clone().map_err(cannot)?).stderr(output.try_clone().map_err(cannot)?);
        let ended = self.wait_for(command).await;
        let said =
            printable(String::from_utf8_lossy(&blocking(move || tail(output)).await.map_err(cannot)?).trim());
        ended.map_err(|how| if said.is_empty() { how } else { format!("{how} (\"{said}\")") }).map(|()| said)
    }

    async fn wait_for(&self, mut command: Command) -> Result<(), String> {
        let mut child = command.spawn().map_err(cannot)?;
        let mut group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
        let too_long = |_| format!("was killed after {}", humantime::format_duration(self.limit));
        let status =
            tokio::time::timeout(self.limit, child.wait()).await.map_err(too_long)?.map_err(cannot)?;
        group.0 = None;
        if status.success() { Ok(()) } else { Err(format!("failed with {status}")) }
    }
}

fn cannot(error: std::io::Error) -> String {
    format!("could not be run: {error}")
}

fn tail(mut output: File) -> std::io::Result<Vec<u8>> {
    let mut tail = Vec::new();
    output.seek(SeekFrom::Start(output.metadata()?.len().saturating_sub(OUTPUT_SHOWN)))?;
    output.take(OUTPUT_SHOWN).read_to_end(&mut tail).map(|_| tail)
}
