//! The tracker's gRPC services. Every call begins by naming the role that it needs.

mod admin;
mod analysis;
mod announce;
mod attend;
mod deliver;
mod endings;
mod gate;
mod library;
mod own_site;
mod plan;
pub(crate) mod queries;
mod replies;
mod rpc;
mod shared;
mod upkeep;
mod wiring;

pub(crate) use analysis::AnalysisService;
pub(crate) use gate::Gate;
pub(crate) use rpc::TrackerService;
pub(crate) use shared::SharedCatalog;
pub(crate) use wiring::{Services, Setup};
