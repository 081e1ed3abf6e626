//! A server of disks in memory, some of which misbehave.

use std::{convert::Infallible, ops::Range, path::PathBuf, process::Output, sync::Arc, time::Duration};

use async_trait::async_trait;
use blockferry_model::failure::{Kind, Result};
use blockferry_nbd::{Export, Exports, Listener, Stretch, Tls};
use bytes::Bytes;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use tokio::{net::TcpListener, process::Command, sync::watch, task::JoinHandle, time::timeout};

pub(crate) const MIB: u32 = 1 << 20;
/// The disk's second MiB is a hole.
pub(crate) const SIZE: u32 = 3 * MIB;
pub(crate) const ODD_SIZE: usize = 70_001;
pub(crate) const STRANGE_NAME: &str = "/a b/ü?#%&+:v1@x";
const NAMES: [&str; 5] = ["disk", "odd", "empty", "huge", STRANGE_NAME];

#[derive(Default)]
pub(crate) struct State {
    pub(crate) open: usize,
    pub(crate) reads: usize,
    /// Calls that are waiting for `released`.
    pub(crate) held: usize,
    pub(crate) released: bool,
}

#[derive(Clone)]
struct Disks {
    content: Bytes,
    state: watch::Sender<State>,
}

impl Disks {
    async fn hold(&self) {
        struct Held<'a>(&'a Disks);
        impl Drop for Held<'_> {
            fn drop(&mut self) {
                self.0.state.send_modify(|state| state.held -= 1);
            }
        }
        self.state.send_modify(|state| state.held += 1);
        let _held = Held(self);
        self.state.subscribe().wait_for(|state| state.released).await.unwrap();
    }
}

#[async_trait]
impl Exports for Disks {
    async fn names(&self) -> Result<Vec<String>> {
        Ok(NAMES.map(String::from).into())
    }

    async fn open(&self, name: &str) -> Result<Arc<dyn Export>> {
        let size = match name {
            "" | "disk" | "slow" | "broken" | "lying" | "late" | STRANGE_NAME => SIZE.into(),
            "odd" => ODD_SIZE as u64,
            "empty" => 0,
            "huge" => 1 << 40,
            "secret" => return Err(Kind::Denied.because("not for you")),
            _ => return Err(Kind::NotFound.because(format!("there is no {name}"))),
        };
        if name == "late" {
            self.hold().await;
        }
        self.state.send_modify(|state| state.open += 1);
        let name = if name.is_empty() { "disk" } else { name }.to_owned();
        Ok(Arc::new(Disk { name, size, disks: self.clone() }))
    }
}

struct Disk {
    name: String,
    size: u64,
    disks: Disks,
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.disks.state.send_modify(|state| state.open -= 1);
    }
}

#[async_trait]
impl Export for Disk {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn description(&self) -> String {
        "a disk in memory".into()
    }

    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        assert!(range.start < range.end && range.end <= self.size);
        self.disks.state.send_modify(|state| state.reads += 1);
        let range = range.start as usize..range.end as usize;
        match (self.name.as_str(), range.start) {
            ("huge", _) => return Ok(vec![0; range.len()].into()),
            ("broken", 0) => return Err(Kind::Unreachable.because("no site has it".repeat(1000))),
            ("lying", _) => return Ok(Bytes::new()),
            ("slow", 0) => self.disks.hold().await,
            _ => {}
        }
        Ok(self.disks.content.slice(range))
    }

    async fn map(&self, range: Range<u64>, most: usize) -> Result<Vec<Stretch>> {
        assert!(range.start < range.end && range.end <= self.size);
        if self.name == "lying" {
            return Ok(vec![Stretch { bytes: u64::MAX, is_hole: true }]);
        }
        let mib = u64::from(MIB);
        let parts = [(0..mib, false), (mib..2 * mib, true), (2 * mib..u64::MAX, false)];
        let stretches = parts.into_iter().map(|(part, is_hole)| Stretch {
            bytes: part.end.min(range.end).saturating_sub(part.start.max(range.start)),
            is_hole,
        });
        Ok(stretches.filter(|stretch| stretch.bytes > 0).take(most).collect())
    }
}

pub(crate) struct Server {
    pub(crate) directory: TempDir,
    pub(crate) socket: PathBuf,
    pub(crate) content: Bytes,
    pub(crate) state: watch::Sender<State>,
    pub(crate) task: JoinHandle<Infallible>,
    urls: [String; NAMES.len()],
}

impl Server {
    pub(crate) async fn unix() -> Self {
        Self::start(false, None).await
    }

    pub(crate) async fn start(tcp: bool, tls: Option<Tls>) -> Self {
        let directory = TempDir::new().unwrap();
        let socket = directory.path().join("a b+c#.sock");
        let listener = match tcp {
            true => Listener::tcp(TcpListener::bind("127.0.0.1:0").await.unwrap()).unwrap(),
            false => Listener::unix(&socket).await.unwrap(),
        };
        let mut content = vec![0; SIZE as usize];
        StdRng::seed_from_u64(1).fill(&mut content[..]);
        content[MIB as usize..2 * MIB as usize].fill(0);
        let disks = Disks { content: content.into(), state: watch::Sender::default() };
        let urls = NAMES.map(|name| listener.url(name, tls.is_some()));
        let task = tokio::spawn(listener.serve(Arc::new(disks.clone()), tls));
        Self { directory, socket, content: disks.content, state: disks.state, task, urls }
    }

    pub(crate) fn url(&self, name: &str) -> &str {
        &self.urls[NAMES.iter().position(|known| *known == name).unwrap()]
    }

    /// A file with the bytes of `disk`.
    pub(crate) fn original(&self) -> String {
        let path = self.directory.path().join("original");
        std::fs::write(&path, &self.content).unwrap();
        path.display().to_string()
    }

    pub(crate) async fn until(&self, holds: impl Fn(&State) -> bool) {
        soon(self.state.subscribe().wait_for(holds)).await.unwrap();
    }

    pub(crate) fn release(&self) {
        self.state.send_modify(|state| state.released = true);
    }
}

/// Makes a hang a failure. It is shorter than the server's deadlines, which would otherwise hide one.
pub(crate) async fn soon<T>(step: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(25), step).await.expect("waited in vain")
}

pub(crate) async fn attempt(command: &[&str]) -> Output {
    let output = soon(Command::new(command[0]).args(&command[1..]).kill_on_drop(true).output()).await;
    output.unwrap_or_else(|error| panic!("cannot run {}: {error}", command[0]))
}

pub(crate) async fn run(command: &[&str]) -> Vec<u8> {
    let output = attempt(command).await;
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
