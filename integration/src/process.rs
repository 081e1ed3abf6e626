//! A running program, and how it ended.

use std::{
    fmt,
    fs::{self, File},
    os::unix::fs::FileExt,
    process::{Child, ExitStatus, Stdio},
    thread,
    time::{Duration, Instant},
};

use blockferry_model::failure::Kind;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::Program;

/// How much of an output is shown with a failure.
const SHOWN_BYTES: usize = 16 * 1024;

pub struct Process {
    program: Program,
    child: Child,
    started: Instant,
    // Files, since a pipe that no one reads would stall the program.
    stdout: File,
    stderr: File,
}

impl Process {
    #[track_caller]
    pub(crate) fn start(program: &Program) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().expect("a temporary file opens"));
        let share = |file: &File| file.try_clone().expect("a file can be shared");
        let started = Instant::now();
        match program.command().stdin(Stdio::null()).stdout(share(&stdout)).stderr(share(&stderr)).spawn() {
            Ok(child) => Self { program: program.clone(), child, started, stdout, stderr },
            Err(error) => panic!("cannot start `{program}`: {error}"),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output so far.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&written(&self.stdout)).into()
    }

    /// Its standard error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&written(&self.stderr)).into()
    }

    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// The most bytes that it has had resident, while it runs.
    pub fn peak_memory(&self) -> Option<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).ok()?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?;
        Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may be another's.
        if self.is_running() {
            kill_process(Pid::from_child(&self.child), signal).expect("a child can be signalled");
        }
    }

    /// `kill -9`.
    pub fn kill(&mut self) -> Outcome {
        self.signal(Signal::KILL);
        self.wait()
    }

    /// Sends SIGTERM, and waits.
    #[track_caller]
    pub fn terminate(&mut self) -> Outcome {
        self.signal(Signal::TERM);
        self.wait()
    }

    /// Presses Ctrl-C, and waits.
    #[track_caller]
    pub fn interrupt(&mut self) -> Outcome {
        self.signal(Signal::INT);
        self.wait()
    }

    #[track_caller]
    pub fn wait(&mut self) -> Outcome {
        let (since, mut peak_memory) = (Instant::now(), 0);
        let status = loop {
            if let Some(status) = self.status() {
                break status;
            }
            peak_memory = self.peak_memory().unwrap_or(peak_memory);
            assert!(since.elapsed() < self.program.patience, "`{}` hangs", self.program);
            thread::sleep(Duration::from_millis(5));
        };
        let (command, elapsed) = (self.program.to_string(), self.started.elapsed());
        Outcome { command, status, elapsed, peak_memory, stdout: written(&self.stdout), stderr: self.log() }
    }

    fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        // libfaketime leaves these behind when it is killed, and they trip up a later process with the same id.
        for name in ["faketime_shm", "sem.faketime_sem"].iter().filter(|_| self.program.is_shifted()) {
            let _ = fs::remove_file(format!("/dev/shm/{name}_{}", self.id()));
        }
        if thread::panicking() {
            eprintln!("---- log of `{}`\n{}", self.program, tail(&written(&self.stderr)));
        }
    }
}

/// Reads by position: the program shares the file's cursor.
fn written(file: &File) -> Vec<u8> {
    let mut bytes = vec![0; file.metadata().expect("an open file has a size").len() as usize];
    file.read_exact_at(&mut bytes, 0).expect("a program's output can be read");
    bytes
}

fn tail(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[bytes.len().saturating_sub(SHOWN_BYTES)..]).into()
}

pub struct Outcome {
    command: String,
    pub status: ExitStatus,
    pub stdout: Vec<u8>,
    pub stderr: String,
    pub elapsed: Duration,
    /// The most bytes that it had resident, as last seen while it was waited for.
    pub peak_memory: u64,
}

impl Outcome {
    #[track_caller]
    pub fn succeeded(self) -> Self {
        assert!(self.status.success(), "expected success, but {self}");
        self
    }

    #[track_caller]
    pub fn failed(self, kind: Kind) -> Self {
        assert!(self.status.code() == Some(kind.exit_code().into()), "expected {kind:?}, but {self}");
        self
    }

    /// Expects these words on standard error.
    #[track_caller]
    pub fn saying(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "expected to be told {words:?}, but {self}");
        self
    }

    /// Standard output, less its last line break.
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).trim_end().into()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        match serde_json::from_slice(&self.stdout) {
            Ok(document) => document,
            Err(error) => panic!("expected one JSON document ({error}), but {self}"),
        }
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (stdout, stderr) = (tail(&self.stdout), tail(self.stderr.as_bytes()));
        writeln!(formatter, "`{}` ended with {}", self.command, self.status)?;
        write!(formatter, "-- stdout\n{stdout}\n-- stderr\n{stderr}")
    }
}
