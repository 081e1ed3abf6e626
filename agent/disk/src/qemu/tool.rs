//! Runs one of qemu's tools so that it cannot outlive this process.

use std::{
    io::{self, Read},
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    sync::mpsc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use blockferry_model::{
    failure::{Kind, Result},
    names::printable,
};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

const MAX_COMPLAINT: u64 = 2000;
const DYING: Duration = Duration::from_secs(2);

pub struct Tool {
    child: Child,
    /// The kernel kills the tool when the thread that started it ends, so that thread is one of its own,
    /// which lasts until the tool closes its standard error.
    parent: Option<JoinHandle<Vec<u8>>>,
}

impl Tool {
    /// `purpose` completes "qemu-img is needed to …".
    pub fn start(mut command: Command, purpose: &str) -> Result<Self> {
        let program = command.get_program().display().to_string();
        // In a group of its own, it leaves Ctrl-C to us.
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).process_group(0);
        die_with_parent(&mut command);
        let (started, child) = mpsc::channel();
        let parent = thread::Builder::new().name(program.clone()).spawn(move || {
            let (mut child, mut complaint) = (command.spawn(), Vec::new());
            let errors = child.as_mut().ok().and_then(|child| child.stderr.take());
            started.send(child).ok();
            if let Some(mut errors) = errors {
                errors.by_ref().take(MAX_COMPLAINT).read_to_end(&mut complaint).ok();
                io::copy(&mut errors, &mut io::sink()).ok();
            }
            complaint
        });
        let tool = parent.and_then(|parent| {
            Ok(Self { child: child.recv().map_err(io::Error::other)??, parent: Some(parent) })
        });
        tool.map_err(|error| {
            Kind::Other.because(match error.kind() {
                io::ErrorKind::NotFound => format!(
                    "{program} is needed to {purpose}; install the package qemu-utils (Debian, Ubuntu) or qemu-img (Fedora, RHEL, Alpine)"
                ),
                _ => format!("cannot run {program} to {purpose}: {error}"),
            })
        })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    /// Waits for it to end. The error is what it complained of.
    pub fn finish(mut self) -> Result<(), String> {
        let status = self.child.wait().map_err(|error| error.to_string())?;
        if status.success() {
            return Ok(());
        }
        let complaint = self.parent.take().and_then(|parent| parent.join().ok()).unwrap_or_default();
        let complaint = String::from_utf8_lossy(&complaint).trim().replace('\n', "; ");
        Err(if complaint.is_empty() { status.to_string() } else { printable(&complaint) })
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        self.child.kill().ok();
        // One that is stuck in the kernel dies only when its storage answers.
        let killed = Instant::now();
        while !self.has_ended() && killed.elapsed() < DYING {
            thread::sleep(Duration::from_micros(200));
        }
    }
}

#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let ask = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before the signal was asked for.
        if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec, `ask` makes two system calls, and neither allocates nor locks.
    unsafe { command.pre_exec(ask) };
}
