//! Images in passive storage: a directory, a web server, a bucket or a registry. `docs/depots.md` is the manual, and
//! `docs/depot-format.md` has what is stored and the order of writes.
//!
//! `format/` decides the bytes, and `store/` carries them. On those, `publish/` writes an image, and `pull/` is a planner
//! and a supply for the engine, which trusts neither.

mod check;
mod depot;
mod format;
mod location;
mod pieces;
mod prune;
mod publish;
mod pull;
mod store;
mod survey;
mod tags;

pub use check::{Fault, Report};
pub use depot::Depot;
pub use format::{Entry, Holdings, Move, Tagged};
pub use location::Location;
pub use prune::{Pruned, Retention};
pub use publish::{Publisher, Step, Stored};
pub use pull::DepotPlanner;
pub use store::{Manners, Traffic};
pub use survey::Survey;
pub use tags::Standing;
