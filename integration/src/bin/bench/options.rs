//! The benchmark's command line.

use std::path::PathBuf;

use blockferry_integration::Link;
use clap::{Parser, ValueEnum, builder::PossibleValuesParser, value_parser};

use crate::{releases::RELEASES, tool::Tool};

const RATE: u64 = 100;
const DELAY: u64 = 100;

const EXAMPLES: &str = "\
`make bench` builds the programs and the corpus, and runs everything, with any BENCH_OPTIONS. The growth
section needs the most scratch space: about 40 GB.

Examples:
  One push, beside what the peers did earlier:
    bench --corpus DIR --sections pushes --rows web-1b --tools blockferry --peers peers.json
  Only the peers, for later:
    bench --corpus DIR --sections pushes,unaligned --tools rsync,rsync-4k,casync-16k,casync-64k --peers peers.json
  One push, beside the first release:
    bench --corpus DIR --sections baseline --rows web-1b --tools blockferry --links main
  A quick look at the catalog:
    bench --sections catalog,releases --scale 0.01";

/// Measures Blockferry beside rsync, casync and patches made by hand, and prints Markdown tables.
///
/// Every disk that arrives is compared with its source. For each of Blockferry's pushes, the space that the
/// disk takes, `missing` and `wire` are also checked against independent counts. If a check fails, so does
/// the run.
#[derive(Parser)]
#[command(name = "bench", after_help = EXAMPLES)]
pub(crate) struct Options {
    /// Where release builds of `agent` and `tracker` are
    #[arg(long, value_name = "DIR", default_value = "target/release")]
    pub(crate) binaries: PathBuf,

    /// Where integration/scripts/build-releases put the earlier releases
    #[arg(long, value_name = "DIR", default_value = "target/releases")]
    pub(crate) past_releases: PathBuf,

    /// The disks that integration/scripts/make-corpus made. They are only read
    #[arg(long, value_name = "DIR", default_value = "target/corpus")]
    pub(crate) corpus: PathBuf,

    /// Where disks are delivered, and deleted again. Its file system is part of what is measured
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    pub(crate) scratch: PathBuf,

    /// Run only these sections
    #[arg(long, value_delimiter = ',')]
    sections: Vec<Section>,

    /// Of the pushes, run only these
    #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(RELEASES.map(|row| row.name)))]
    rows: Vec<String>,

    /// Where tools are compared, run only these
    #[arg(long, value_delimiter = ',')]
    tools: Vec<Tool>,

    /// Of the baseline's links, use only these
    #[arg(long, value_delimiter = ',')]
    links: Vec<BaselineLink>,

    /// How often a push is made, for the median of its bytes and of its time
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    pub(crate) repeats: u8,

    /// The link's rate, in Mbit/s each way
    #[arg(long, value_name = "MBIT", default_value_t = RATE, value_parser = value_parser!(u64).range(1..=100_000))]
    pub(crate) rate: u64,

    /// The link's round-trip time, in milliseconds
    #[arg(long, value_name = "MS", default_value_t = DELAY, value_parser = value_parser!(u64).range(..=10_000))]
    pub(crate) delay: u64,

    /// Push with mutual TLS
    #[arg(long)]
    pub(crate) tls: bool,

    /// Where the tracker keeps its catalog, in the sections that do not compare stores
    #[arg(long, default_value = "rocksdb")]
    pub(crate) store: Store,

    /// Shrink the made-up workloads to this share of their size
    #[arg(long, value_name = "SHARE", default_value_t = 1.0, value_parser = share)]
    pub(crate) scale: f64,

    /// Keep the peers' results in this file. Those for the same disks, link and version are shown, not measured again
    #[arg(long, value_name = "FILE")]
    pub(crate) peers: Option<PathBuf>,

    /// Fail if a figure is worse than this page says. Its figures are for the default link, store and options
    #[arg(long, value_name = "FILE")]
    pub(crate) docs: Option<PathBuf>,

    /// Draw the pushes in this SVG file
    #[arg(long, value_name = "FILE")]
    pub(crate) chart: Option<PathBuf>,

    /// Show what each measured push logged. FERRY_LOG sets how much that is
    #[arg(long)]
    pub(crate) logs: bool,

    /// Options for each measured `agent push`
    #[arg(last = true)]
    pub(crate) push_options: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Section {
    /// Seven releases of real disks, beside rsync and casync
    Pushes,
    /// `--effort smallest`, beside xdelta3, zstd and HDiffPatch
    Patches,
    /// Pulls from a depot behind nginx, beside casync and bita, and the room that the corpus takes there
    Depots,
    /// A roll-out to 50 daemons, beside one to a single site
    Rollout,
    /// The room and the writes of a line of releases, in each of a site's forms
    Forms,
    /// A real guest that boots before its disk has arrived, beside one that waits for a pull
    Boot,
    /// How soon an export can be read, and how fast, beside rsync and qemu-nbd
    Exports,
    /// The releases by the first release and by these programs, in turns
    Baseline,
    /// 20 related disks, pushed at once and in turn
    Related,
    /// A real disk with one block changed, by every tool
    OneBlock,
    /// A file system that has moved off 4 KiB alignment, by every tool
    Unaligned,
    /// 1 GB that does not compress, at 400 Mbit/s
    Noise,
    /// How closely `--limit` is kept
    Limit,
    /// A push with no network, beside `cp` and `sync`
    Loopback,
    /// The scan, beside its hashes alone
    Scan,
    /// A 1 TiB file that is nearly all hole, and one block repeated a million times
    Sparse,
    /// What a push writes on XFS, with reflinks and without. Needs root
    Reflink,
    /// Time and memory with ten times the data
    Growth,
    /// A real push on RocksDB and on PostgreSQL
    Stores,
    /// Pushes a second from 50 agents, on each store
    Agents,
    /// The processor time of an idle daemon that holds 1,000 images
    Idle,
    /// `agent list` with 10,000 images
    List,
    /// The catalog's size and memory with 1.75 TB of images
    Catalog,
    /// Announcing and planning along a line of 1,000 releases
    Releases,
    /// Each analysis and the web page, with 1,000 images
    Analyses,
    /// A real disk read and written in each format, beside `qemu-img convert`, and layers between two
    Formats,
    /// The corpus's families, and its tree of qcow2 files
    Tree,
}

/// The links on which these programs are held against the first release.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum BaselineLink {
    /// That of --rate and --delay
    Main,
    /// 10 Mbit/s, with the same delay
    Slow,
    /// No relay
    Loopback,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub(crate) enum Store {
    Rocksdb,
    Postgres,
}

impl Store {
    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Rocksdb => "RocksDB",
            Self::Postgres => "PostgreSQL",
        }
    }
}

impl Options {
    pub(crate) fn runs(&self, section: Section) -> bool {
        self.sections.is_empty() || self.sections.contains(&section)
    }

    pub(crate) fn runs_row(&self, name: &str) -> bool {
        self.rows.is_empty() || self.rows.iter().any(|row| row == name)
    }

    pub(crate) fn runs_tool(&self, tool: Tool) -> bool {
        self.tools.is_empty() || self.tools.contains(&tool)
    }

    pub(crate) fn runs_link(&self, link: BaselineLink) -> bool {
        self.links.is_empty() || self.links.contains(&link)
    }

    /// Whether the run is made as the documented figures were.
    pub(crate) fn are_as_documented(&self) -> bool {
        (self.rate, self.delay, self.tls, self.scale) == (RATE, DELAY, false, 1.0)
            && self.store == Store::Rocksdb
            && self.push_options.is_empty()
    }

    pub(crate) fn link(&self) -> Link {
        Link::new(self.rate, self.delay)
    }

    pub(crate) fn scaled(&self, full: u64) -> u64 {
        (full as f64 * self.scale).ceil() as u64
    }
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|share| *share > 0.0 && *share <= 1.0).ok_or("give a number above 0, up to 1")
}
