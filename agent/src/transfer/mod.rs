//! A transfer as the tracker sees it: ordering one, and being its destination. Also one from a depot, with no tracker.

mod deliver;
mod hook;
mod pull;
mod receive;
mod report;
mod sources;

pub(crate) use deliver::Delivery;
pub(crate) use hook::{Hook, Unfinished};
pub(crate) use receive::Receiver;
pub(crate) use report::Reporter;
