//! Runs the real programs over real sockets, for tests and benchmarks.
//!
//! ```text
//! let lab = Lab::new(binaries);
//! let tracker = lab.tracker().start();
//! let relay = Relay::new(tracker.address(), Link::default());
//! let dev = lab.site("dev", &relay.url());
//! let source = lab.disk("web.img", &disk::noise(1, 4 * MIB));
//!
//! let pushed = dev.agent(args!["push", source]).json();
//! disk::assert_same(&source, &delivered(&pushed, "production"));
//! ```
//!
//! Everything blocks, and panics where it cannot go on. A process is killed when its handle is dropped,
//! and shows its log if that is because of a panic.

mod browser;
mod daemon;
pub mod disk;
mod export;
mod lab;
mod nginx;
mod past;
mod port;
mod postgres;
mod process;
mod program;
mod relay;
mod switchboard;
mod wait;

pub use browser::Browser;
pub use daemon::{Daemon, DaemonSetup};
pub use disk::{BLOCK, MIB};
pub use export::Export;
pub use lab::{Binaries, Lab, Site, delivered};
pub use nginx::Nginx;
pub use past::PastRelease;
pub use port::Port;
pub use postgres::Postgres;
pub use process::{Outcome, Process};
pub use program::Program;
pub use relay::{Link, Relay, Traffic};
pub use switchboard::{Switchboard, WiredSite};
pub use wait::{PATIENCE, wait_for, wait_until};
