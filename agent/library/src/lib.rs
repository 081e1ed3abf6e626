//! A site's directory: what it holds, where each image's file is, and the order in which all that is written.
//!
//! It is plain files under `flock`, so one-shot commands and a daemon share it. `docs/design.md` gives its
//! layout, its locks and the order of writes. Every call here may block.

mod added_paths;
mod boots;
mod checks;
mod directory;
mod holders;
mod intake;
mod library;
mod locks;
pub mod manifest;
mod partials;
mod patches;
mod publication;
mod records;
mod releases;
pub mod scan;
mod seat;
mod sweep;
mod tags;
#[cfg(test)]
mod tests;

pub use boots::Boots;
pub use checks::{Blamed, Checks, Finding, Verdict};
pub use directory::Directory;
pub use holders::{Gathered, Holders, Lender, Whole};
pub use intake::{Added, Addition, Intake, Layer, STANDARD_INPUT, Taken};
pub use library::Library;
pub use locks::{Lock, Locks, Purpose};
pub use partials::{Edition, Incoming, PartialDownload, Partials, Target};
pub use patches::{PatchLog, Patches, ScratchFile};
pub use publication::{Base, Publication};
pub use records::{Files, ImageFile, Inventory, Needs, Recipe, Record, Records, Staging, Stored};
pub use releases::{Policy, Releases};
pub use sweep::{KEEP_PARTIAL, Sweeper, Swept};
pub use tags::Tags;
