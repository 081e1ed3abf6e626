//! `tracker serve` or `agent serve`, at an address that outlasts its restarts.

use std::{
    ffi::OsStr,
    net::SocketAddr,
    ops::{Deref, DerefMut},
    path::{Path, PathBuf},
};

use crate::{Port, Process, Program, wait_until};

/// A daemon that has its address, and has not started yet.
#[must_use = "a daemon does nothing until it is started"]
pub struct DaemonSetup {
    program: Program,
    port: Port,
    directory: PathBuf,
}

impl DaemonSetup {
    pub(crate) fn new(program: Program, directory: PathBuf) -> Self {
        let port = Port::reserve();
        Self { program: program.args(["--listen", &port.address().to_string()]), port, directory }
    }

    pub fn args(self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        Self { program: self.program.args(arguments), ..self }
    }

    /// Sets a variable for the first start and for every restart.
    pub fn env(self, name: &str, value: impl AsRef<OsStr>) -> Self {
        Self { program: self.program.env(name, value), ..self }
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// The tracker's data directory, or the agent's library.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// The command line, for a start that is meant to fail.
    pub fn program(&self) -> Program {
        self.program.clone()
    }

    /// Returns once the daemon says that it listens.
    #[track_caller]
    pub fn start(self) -> Daemon {
        Daemon { process: listening(&self.program), setup: self }
    }
}

/// A daemon is also its current [`Process`]: kill it, signal it or read its log.
pub struct Daemon {
    process: Process,
    setup: DaemonSetup,
}

impl Daemon {
    pub fn address(&self) -> SocketAddr {
        self.setup.address()
    }

    /// Credentials turn TLS on whatever the scheme, so this serves for a daemon with TLS too.
    pub fn url(&self) -> String {
        self.setup.port.url()
    }

    /// The tracker's data directory, or the agent's library.
    pub fn directory(&self) -> &Path {
        self.setup.directory()
    }

    /// Kills it if it still runs, and starts it again as it was set up.
    #[track_caller]
    pub fn restart(&mut self) {
        self.restart_with(|program| program);
    }

    /// Restarts it with a change, such as fail points, that holds for this one run.
    #[track_caller]
    pub fn restart_with(&mut self, change: impl FnOnce(Program) -> Program) {
        self.process.kill();
        self.process = listening(&change(self.setup.program()));
    }
}

impl Deref for Daemon {
    type Target = Process;
    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Daemon {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}

#[track_caller]
fn listening(program: &Program) -> Process {
    let mut process = program.spawn();
    wait_until(&format!("`{program}` to listen"), || {
        let running = process.is_running();
        let ready = process.output().contains("://");
        assert!(running || ready, "the daemon did not start: {}", process.wait());
        ready
    });
    process
}
