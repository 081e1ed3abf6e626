//! The HTTP port: metrics, health and a read-only web page.
//!
//! The server renders all of the page, and its script only fetches parts again.

mod activity;
mod figures;
mod guard;
mod library;
mod metrics;
mod routes;
mod subject;
mod view;

pub(crate) use routes::serve;
pub(crate) use subject::Subject;
