//! The tracker's gRPC services. A call reaches them only through the guard, which holds it against its right.

mod admin;
mod analysis;
mod announce;
mod attend;
mod credentials;
mod deliver;
mod fleet;
mod gate;
mod herald;
mod library;
mod own_site;
mod plan;
pub(crate) mod queries;
mod replies;
mod rollouts;
mod rpc;
mod shared;
mod tags;
mod upkeep;
mod webhooks;
mod wiring;

pub(crate) use analysis::AnalysisService;
pub(crate) use credentials::AuthorityService;
pub(crate) use rpc::TrackerService;
pub(crate) use shared::SharedCatalog;
pub(crate) use webhooks::WebhookOptions;
pub(crate) use wiring::{Services, Setup};
