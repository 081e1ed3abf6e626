//! A command line with its environment, which can be run any number of times.

use std::{
    collections::BTreeMap,
    env,
    ffi::{OsStr, OsString},
    fmt,
    net::TcpStream,
    path::PathBuf,
    process::Command,
    time::Duration,
};

use blockferry_model::failure::Kind;
use serde_json::Value;

use crate::{Outcome, PATIENCE, Port, Process, wait_until};

/// Arguments of mixed types: `args!["add", path, "--name", name]`.
#[macro_export]
macro_rules! args {
    ($($argument:expr),* $(,)?) => {
        [$(::std::ffi::OsString::from(::std::convert::AsRef::<::std::ffi::OsStr>::as_ref(&$argument))),*]
    };
}

#[derive(Clone)]
#[must_use = "a program does nothing until it is run"]
pub struct Program {
    path: PathBuf,
    arguments: Vec<OsString>,
    environment: BTreeMap<String, OsString>,
    directory: Option<PathBuf>,
    pub(crate) patience: Duration,
}

impl Program {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        let (arguments, environment) = Default::default();
        Self { path: path.into(), arguments, environment, directory: None, patience: PATIENCE }
    }

    /// One that may be in a directory that only root has on its `PATH`.
    pub fn server(name: &str) -> Self {
        Self::new(name).env("PATH", format!("{}:/usr/sbin", env::var("PATH").unwrap_or_default()))
    }

    pub fn args(mut self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Self {
        self.arguments.extend(arguments.into_iter().map(|argument| argument.as_ref().into()));
        self
    }

    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.environment.insert(name.into(), value.as_ref().into());
        self
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.environment.remove(name);
        self
    }

    /// Arms fail points, such as `name=return(crash)`. See [`blockferry_host::fault`].
    pub fn faults(self, points: &str) -> Self {
        self.env("FAILPOINTS", points)
    }

    /// Sets its clock so many seconds ahead. The `faketime` command would stay between us and the program.
    pub fn shifted(self, seconds: i64) -> Self {
        let preloaded = self.env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
        preloaded.env("FAKETIME", format!("{seconds:+}")).env("DONT_FAKE_MONOTONIC", "1")
    }

    pub(crate) fn is_shifted(&self) -> bool {
        self.environment.contains_key("FAKETIME")
    }

    /// Has a shell line start it, to which it is `"$0" "$@"`. The line should end by `exec`ing it.
    pub fn through(self, line: &str) -> Self {
        let arguments = args!["-c", line, self.path].into_iter().chain(self.arguments).collect();
        Self { path: "sh".into(), arguments, ..self }
    }

    pub fn in_directory(self, directory: impl Into<PathBuf>) -> Self {
        Self { directory: Some(directory.into()), ..self }
    }

    /// Sets how long it may be waited for before it counts as hung.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// The command itself, for a caller that needs its own pipes. It inherits no settings of Blockferry, PostgreSQL,
    /// proxies, SSH, AWS, Docker or a CI system, and never asks a cloud for an instance's credentials.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.path);
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy().to_uppercase();
            let prefixes =
                ["FERRY_", "PG", "FAILPOINTS", "SSH_", "ACTIONS_", "AWS_", "DOCKER_", "REGISTRY_", "MINIO_"];
            if prefixes.iter().any(|prefix| text.starts_with(prefix)) || text.ends_with("_PROXY") {
                command.env_remove(name);
            }
        }
        if let Some(directory) = &self.directory {
            command.current_dir(directory);
        }
        command.args(&self.arguments).env("AWS_EC2_METADATA_DISABLED", "true").envs(&self.environment);
        command
    }

    /// Starts it in the background.
    #[track_caller]
    pub fn spawn(&self) -> Process {
        Process::start(self)
    }

    /// Starts a server, and returns once it takes connections on that port.
    #[track_caller]
    pub fn listening(&self, port: &Port) -> Process {
        let mut process = self.spawn();
        wait_until(&format!("`{self}` to listen"), || {
            assert!(process.is_running(), "{}", process.wait());
            TcpStream::connect(port.address()).is_ok()
        });
        process
    }

    /// Runs it to its end, whatever that is.
    #[track_caller]
    pub fn run(&self) -> Outcome {
        self.spawn().wait()
    }

    #[track_caller]
    pub fn succeeds(&self) -> Outcome {
        self.run().succeeded()
    }

    /// Runs it, and expects the exit code of this kind of failure.
    #[track_caller]
    pub fn fails(&self, kind: Kind) -> Outcome {
        self.run().failed(kind)
    }

    /// Runs it with `--json`, expects success, and returns the document.
    #[track_caller]
    pub fn json(&self) -> Value {
        self.clone().args(["--json"]).succeeds().json()
    }
}

impl fmt::Display for Program {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for name in ["FERRY_SITE", "FAILPOINTS"] {
            if let Some(value) = self.environment.get(name) {
                write!(formatter, "{name}={} ", value.display())?;
            }
        }
        write!(formatter, "{}", self.path.file_name().unwrap_or_default().display())?;
        self.arguments.iter().try_for_each(|argument| write!(formatter, " {}", argument.display()))
    }
}
