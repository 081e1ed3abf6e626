//! A throwaway PostgreSQL server on loopback, which asks for a password.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::{PermissionsExt, chown},
    path::{Path, PathBuf},
};

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Port, Process, Program, args, wait_until};

/// The server refuses to run as root, so root runs it as `nobody`.
const NOBODY: u32 = 65534;

/// It is stopped and deleted when dropped.
pub struct Postgres {
    server: Option<Process>,
    directory: TempDir,
    port: Port,
}

impl Postgres {
    pub const USER: &str = "ferry";
    pub const PASSWORD: &str = "correct-horse";

    #[track_caller]
    pub fn start() -> Self {
        Self::start_under(&std::env::temp_dir())
    }

    #[track_caller]
    pub fn start_under(parent: &Path) -> Self {
        let directory = TempDir::with_prefix_in("postgres-", parent).expect("a directory can be made");
        give_to_server(directory.path());
        let mut postgres = Self { server: None, directory, port: Port::reserve() };
        let password = postgres.file("password", Self::PASSWORD);
        let options =
            ["--auth=scram-sha-256", "--no-sync", "--no-locale", "--encoding=UTF8", "--username", Self::USER];
        postgres.as_owner("initdb").args(options).args(args!["--pwfile", password, "data"]).succeeds();
        postgres.file("data/postgresql.auto.conf", "unix_socket_directories = ''\n");
        postgres.resume();
        postgres
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// What `--store` takes.
    pub fn url(&self) -> String {
        Self::url_at(self.address())
    }

    /// The same by way of a relay.
    pub fn url_at(address: SocketAddr) -> String {
        format!("postgres://{}:{}@{address}/postgres", Self::USER, Self::PASSWORD)
    }

    /// The process whose children do all the work.
    pub fn id(&self) -> u32 {
        self.server.as_ref().expect("the server runs").id()
    }

    /// What it has logged since it last started.
    pub fn log(&self) -> String {
        self.server.as_ref().expect("the server runs").log()
    }

    /// Where [`Self::file`] writes. The server may make a socket there.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// `psql`, running statements wherever this URL leads.
    pub fn psql(url: &str, statements: &str) -> Program {
        let options = ["--no-psqlrc", "--no-password", "--tuples-only", "--no-align", "--quiet"];
        Program::new(tool("psql")).args(options).args(["--dbname", url, "--command", statements])
    }

    /// Runs statements, and gives what they print.
    #[track_caller]
    pub fn sql(&self, statements: &str) -> String {
        Self::psql(&self.url(), statements).succeeds().text()
    }

    /// Writes a file, such as a key, that only the server may read.
    pub fn file(&self, name: &str, text: &str) -> PathBuf {
        let path = self.directory.path().join(name);
        fs::write(&path, text).expect("the server's directory takes a file");
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).expect("a file's mode can be set");
        give_to_server(&path);
        path
    }

    /// Stops it with no checkpoint. It loses the commits that did not wait for the disk.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            server.signal(Signal::QUIT);
            server.wait();
        }
    }

    /// Stops it in good order, and starts it again.
    #[track_caller]
    pub fn restart(&mut self) {
        self.server.take().into_iter().for_each(|mut server| drop(server.interrupt()));
        self.resume();
    }

    /// Starts it after a crash, and returns once it takes connections.
    #[track_caller]
    pub fn resume(&mut self) {
        let port = self.address().port().to_string();
        let server = self.as_owner("postgres").args(["-D", "data", "-h", "127.0.0.1", "-p", &port]);
        let server = self.server.insert(server.args(["-c", "lc_messages=C"]).spawn());
        wait_until("PostgreSQL to take connections", || {
            assert!(server.is_running(), "PostgreSQL did not start: {}", server.wait());
            server.log().contains("is ready to accept")
        });
    }

    fn as_owner(&self, name: &str) -> Program {
        let as_nobody =
            args![format!("--reuid={NOBODY}"), format!("--regid={NOBODY}"), "--clear-groups", tool(name)];
        let program = if geteuid().is_root() {
            Program::new("setpriv").args(as_nobody)
        } else {
            Program::new(tool(name))
        };
        program.in_directory(self.directory.path())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        // Killed outright, it would leave its children and its shared memory behind.
        self.crash();
    }
}

fn give_to_server(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).expect("root can give a file away");
    }
}

/// Debian keeps the server's programs off the path, in a directory for each version.
fn tool(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let servers =
        versions.map(|version| version.path().join("bin")).filter(|bin| bin.join("initdb").exists());
    servers.max().map_or_else(|| name.into(), |bin| bin.join(name))
}
