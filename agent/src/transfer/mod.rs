//! A transfer as the tracker sees it: ordering one, and being its destination.

mod deliver;
mod hook;
mod receive;
mod report;

pub(crate) use deliver::Delivery;
pub(crate) use hook::Hook;
pub(crate) use receive::Receiver;
pub(crate) use report::Reporter;
