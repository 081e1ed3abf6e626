//! A disk that a private, read-only `qemu-nbd` reads for us.

mod nbd;
mod tool;

use std::{
    fs::{File, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::{fs::PermissionsExt, net::UnixStream},
    },
    path::{Path, PathBuf},
    process::Command,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use blockferry_host::task::cores;
use blockferry_model::{
    block::{BLOCK, Extent, Position, blocks_in},
    failure::{Failure, Kind, OnFile, Result},
};
use nbd::{Connection, MAX_PAYLOAD, OPENING};
use parking_lot::{Mutex, MutexGuard};
use rangemap::RangeSet;
use serde_json::Value;
pub use tool::Tool;

use super::{
    Disk, Format, Input, Stamp,
    chain::{Chain, Scope, Scrutiny},
    disk::{changed, next_within, zero_past_end},
};
use crate::file::PATIENCE;

/// qemu decompresses on four threads.
const MAX_CONNECTIONS: usize = 4;
const BYTES_PER_STATUS: u64 = 1 << 30;

pub(super) struct QemuDisk {
    input: Input,
    parts: Vec<PathBuf>,
    /// As it was before the headers were read.
    opened: Stamp,
    size: u64,
    data: OnceLock<Result<RangeSet<Position>>>,
    connections: Vec<Mutex<Connection>>,
    turn: AtomicUsize,
    _server: Tool,
}

impl QemuDisk {
    pub(super) fn open(input: Input, format: Format, scope: &Scope, scrutiny: Scrutiny) -> Result<Self> {
        let own = input.stamp()?;
        own.settle();
        // It is gone again as soon as qemu has its files and we have our connections.
        let private = private_directory()?;
        let mut chain = Chain::new(scope, scrutiny, private.path());
        let graph = chain.node(&input, format)?;
        let (server, connections) = serve(&input, format, graph, private.path())?;
        let (parts, stamps): (Vec<_>, Vec<_>) =
            chain.parts.into_iter().map(|part| (part.path, part.stamp)).unzip();
        Ok(Self {
            input,
            parts,
            opened: own.with_parts(stamps),
            size: connections[0].size,
            data: chain.data.map_or_else(OnceLock::new, |data| Ok(data).into()),
            connections: connections.into_iter().map(Mutex::new).collect(),
            turn: AtomicUsize::new(0),
            _server: server,
        })
    }

    fn connection(&self) -> MutexGuard<'_, Connection> {
        let free = self.connections.iter().find_map(Mutex::try_lock);
        free.unwrap_or_else(|| {
            self.connections[self.turn.fetch_add(1, Relaxed) % self.connections.len()].lock()
        })
    }

    fn map_data(&self) -> Result<RangeSet<Position>> {
        let (mut data, mut offset) = (RangeSet::new(), 0);
        while offset < self.size {
            let stretches = self.connection().status(offset, BYTES_PER_STATUS.min(self.size - offset) as u32);
            for (length, zeros) in stretches.map_err(|error| self.failure(offset, &error))? {
                let end = self.size.min(offset + length);
                if !zeros && offset < end {
                    data.insert(Position(offset / BLOCK as u64)..Position(blocks_in(end)));
                }
                offset = end;
            }
        }
        Ok(data)
    }

    fn failure(&self, offset: u64, error: &io::Error) -> Failure {
        match error.kind() {
            _ if is_late(error) => hung(&self.input, PATIENCE),
            io::ErrorKind::InvalidData => {
                self.input.damaged(format!("qemu cannot read the disk near byte {offset}"))
            }
            _ => {
                Kind::Interrupted.because(format!("qemu-nbd stopped reading {}: {error}", self.input.name()))
            }
        }
    }
}

pub(super) fn private_directory() -> Result<tempfile::TempDir> {
    let directory =
        tempfile::Builder::new().prefix("ferry-").permissions(Permissions::from_mode(0o700)).tempdir();
    directory.on("create a directory in", &std::env::temp_dir())
}

fn serve(input: &Input, format: Format, mut graph: Value, private: &Path) -> Result<(Tool, Vec<Connection>)> {
    // Our reading must not keep a virtual machine from starting. Stamps and seals tell if one has.
    graph["force-share"] = true.into();
    let count = cores().clamp(2, MAX_CONNECTIONS);
    let mut command = Command::new("qemu-nbd");
    command.args(["--read-only", "--format", graph["driver"].as_str().unwrap_or_default()]);
    // Through /proc, since a socket's path has room for about 100 bytes and the directory's may be longer.
    command.current_dir(private).args(["--socket", "/proc/self/cwd/socket", "--shared", &count.to_string()]);
    command.arg(format!("json:{graph}"));
    let directory = File::open(private).on("read", private)?;
    let socket = format!("/proc/self/fd/{}/socket", directory.as_raw_fd());
    let mut server = Tool::start(command, &format!("read {}, which is {format}", input.name()))?;
    let mut connections = Vec::new();
    let began = Instant::now();
    while connections.len() < count {
        match UnixStream::connect(&socket).map(Connection::negotiate) {
            Ok(Ok(connection)) => connections.push(connection),
            Ok(Err(error)) | Err(error) if is_late(&error) || began.elapsed() > OPENING => {
                return Err(hung(input, OPENING));
            }
            Err(error) if is_early(&error) && !server.has_ended() => {
                std::thread::sleep(Duration::from_millis(2))
            }
            Ok(Err(error)) | Err(error) if !is_early(&error) && !is_hang_up(&error) => {
                return Err(
                    Kind::Other.because(format!("cannot talk to qemu-nbd about {}: {error}", input.name()))
                );
            }
            _ => {
                let complaint = server.finish().err().unwrap_or_default();
                // It quotes the whole graph before the reason.
                let reason = complaint.rsplit_once("}': ").map_or(&*complaint, |split| split.1);
                return Err(Kind::Verification
                    .because(format!("qemu cannot open {} as {format}: {reason}", input.name())));
            }
        }
    }
    Ok((server, connections))
}

fn hung(input: &Input, waited: Duration) -> Failure {
    let (name, seconds) = (input.name(), waited.as_secs());
    Kind::Interrupted.because(format!("cannot read {name}: qemu-nbd has not answered for {seconds} s"))
}

/// A socket's time limit gives `WouldBlock`.
fn is_late(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut)
}

fn is_early(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
}

fn is_hang_up(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset)
}

impl Disk for QemuDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        let within = zero_past_end(self.size, at, buffer);
        for (part, offset) in within.chunks_mut(MAX_PAYLOAD).zip((at.offset()..).step_by(MAX_PAYLOAD)) {
            self.connection().read(offset, part).map_err(|error| self.failure(offset, &error))?;
        }
        Ok(())
    }

    fn next_data(&self, from: Position) -> Result<Option<Extent>> {
        let data = self.data.get_or_init(|| self.map_data()).as_ref().map_err(Clone::clone)?;
        Ok(next_within(data, from))
    }

    /// qemu keeps the tables that it has read, so after a change it reads neither the old disk nor the new.
    fn stamp(&self) -> Result<Stamp> {
        let now = self.input.stamp()?.with_files(&self.parts).ok();
        now.filter(|&now| now == self.opened).ok_or_else(|| changed(&self.input))
    }

    fn raw_file(&self) -> Option<&File> {
        None
    }

    fn parts(&self) -> &[PathBuf] {
        &self.parts
    }
}
