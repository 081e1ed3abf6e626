//! What other tools need for a case. They are slow, and do not change, so their results can be kept.

mod bita;
mod by_hand;
mod casync;
mod rsync;

use std::{collections::BTreeMap, fs, io::ErrorKind, path::Path};

use blockferry_integration::{Program, disk};
pub(crate) use casync::store_bytes as casync_store_bytes;
use serde::{Deserialize, Serialize};

use crate::{
    bench::{Bench, refuse},
    corpus::{self, Case},
    report,
    tool::Tool,
};

const VERSION: u32 = 1;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub(crate) bytes: u64,
    pub(crate) seconds: Option<f64>,
    /// For a tool that asks a web server.
    pub(crate) requests: Option<u64>,
}

impl Cost {
    pub(crate) fn bytes(&self) -> Option<f64> {
        Some(self.bytes as f64)
    }

    pub(crate) fn seconds(&self) -> Option<f64> {
        self.seconds
    }
}

#[derive(Serialize, Deserialize)]
struct Saved {
    version: u32,
    /// By all that a result depends on, but for the machine.
    costs: BTreeMap<String, Cost>,
}

pub(crate) struct Peers<'a> {
    bench: &'a Bench,
    saved: Saved,
    digests: BTreeMap<Box<Path>, String>,
}

impl<'a> Peers<'a> {
    pub(crate) fn open(bench: &'a Bench) -> Self {
        let saved = bench.options.peers.as_deref().and_then(load);
        let saved = saved.unwrap_or(Saved { version: VERSION, costs: BTreeMap::new() });
        Self { bench, saved, digests: BTreeMap::new() }
    }

    /// The saved result, else a new one if this tool is to run.
    pub(crate) fn cost(&mut self, tool: Tool, case: &Case) -> Option<Cost> {
        let bench = self.bench;
        let runs = bench.options.runs_tool(tool);
        if !runs && self.saved.costs.is_empty() {
            return None;
        }
        let (program, measure): (_, &dyn Fn() -> Cost) = match tool {
            Tool::Rsync => ("rsync", &|| rsync::measure(bench, case, &[])),
            Tool::Rsync4k => ("rsync", &|| rsync::measure(bench, case, &["-B4096"])),
            Tool::Casync16k => ("casync", &|| casync::measure(bench, case, 16 << 10)),
            Tool::Casync64k => ("casync", &|| casync::measure(bench, case, 64 << 10)),
            Tool::Bita => ("bita", &|| bita::measure(bench, case)),
            Tool::Xdelta3 | Tool::Zstd | Tool::Hdiffpatch if case.held.is_empty() => return None,
            Tool::Xdelta3 => ("xdelta3", &|| by_hand::measure(bench, case, &by_hand::XDELTA3)),
            Tool::Zstd => ("zstd", &|| by_hand::measure(bench, case, &by_hand::ZSTD)),
            Tool::Hdiffpatch => ("hdiffpatch", &|| by_hand::measure(bench, case, &by_hand::HDIFFPATCH)),
            Tool::Blockferry | Tool::NoHistory | Tool::Smallest | Tool::SmallestNoHistory => return None,
        };
        let Some(version) = version(program) else {
            return runs
                .then(|| refuse(format!("{program} is not installed. Run `make bench`, or give --tools")));
        };
        let disks: Vec<_> =
            [&case.disk].into_iter().chain(&case.held).map(|disk| self.digest(disk)).collect();
        let link = report::link(bench.options.link());
        let key = format!("{}; {version}; {link}; {}", tool.title(), disks.join(", "));
        if runs && !self.saved.costs.contains_key(&key) {
            self.saved.costs.insert(key.clone(), measure());
            if let Some(path) = &bench.options.peers {
                let text = serde_json::to_string_pretty(&self.saved).expect("results are plain data");
                fs::write(path, text)
                    .unwrap_or_else(|error| refuse(format!("cannot write {}: {error}", path.display())));
            }
        }
        self.saved.costs.get(&key).copied()
    }

    fn digest(&mut self, path: &Path) -> String {
        let digest = self.digests.entry(path.into()).or_insert_with(|| {
            let mut hasher = blake3::Hasher::new();
            hasher.update(&corpus::size_of(path).to_le_bytes());
            disk::each_block(path, |offset, block| _ = hasher.update(block).update(&offset.to_le_bytes()));
            format!("{} {:.16}", corpus::name(path), hasher.finalize().to_hex())
        });
        digest.clone()
    }
}

/// Such as "rsync 3.2.7", if it is installed.
pub(crate) fn version(program: &str) -> Option<String> {
    let asked = match program {
        "hdiffpatch" => Program::new("python3")
            .args(["-c", "from importlib.metadata import version; print(version('hdiffpatch'))"]),
        "xdelta3" => Program::new(program).args(["-V"]),
        _ => Program::new(program).args(["--version"]),
    };
    let output = asked.command().output().ok().filter(|output| output.status.success())?;
    let text = String::from_utf8([output.stdout, output.stderr].concat()).ok()?;
    let mut words = text.split([' ', ',', '\n']).map(|word| word.trim_start_matches('v'));
    let number = words.find(|word| word.starts_with(|first: char| first.is_ascii_digit()))?;
    Some(format!("{program} {number}"))
}

fn load(path: &Path) -> Option<Saved> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return None,
        read => read.unwrap_or_else(|error| refuse(format!("cannot read {}: {error}", path.display()))),
    };
    let saved = serde_json::from_slice(&bytes).ok().filter(|saved: &Saved| saved.version == VERSION);
    saved.or_else(|| {
        refuse(format!("{} holds no results of this benchmark. Give another --peers", path.display()))
    })
}
