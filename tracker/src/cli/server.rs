//! The gRPC server of `tracker serve`: which services are on its port.

use std::fmt::Display;

use blockferry_agent::Daemon;
use blockferry_common::net::{self, Guard, Listener, MAX_MESSAGE};
use blockferry_model::failure::{Failure, Kind, Result};
use blockferry_proto::{
    analysis_server::AnalysisServer, authority_server::AuthorityServer, tracker_server::TrackerServer,
};
use futures::TryStreamExt;
use tonic::{codec::CompressionEncoding, service::Routes};

use super::fitness::Fitness;
use crate::service::{AnalysisService, AuthorityService, TrackerService};

/// Enough for a signing request and an ID token.
const MAX_STRANGERS_MESSAGE: usize = 64 << 10;

pub(super) async fn routes(
    tracker: TrackerService,
    analysis: AnalysisService,
    authority: AuthorityService,
    daemon: Option<&Daemon>,
    fitness: Fitness,
) -> Result<Routes> {
    let tracker = TrackerServer::new(tracker)
        .max_decoding_message_size(MAX_MESSAGE)
        .send_compressed(CompressionEncoding::Zstd);
    let (health, health_service) = tonic_health::server::health_reporter();
    health.set_serving::<TrackerServer<TrackerService>>().await;
    tokio::spawn(fitness.report_to(health));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(blockferry_proto::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let routes = Routes::new(tracker)
        .add_service(AnalysisServer::new(analysis))
        .add_service(AuthorityServer::new(authority).max_decoding_message_size(MAX_STRANGERS_MESSAGE))
        .add_service(health_service)
        .add_service(reflection().build_v1().map_err(failed)?)
        .add_service(reflection().build_v1alpha().map_err(failed)?);
    Ok(daemon.map(Daemon::service).into_iter().fold(routes, Routes::add_service))
}

pub(super) async fn serve(
    listener: Listener,
    routes: Routes,
    guard: Guard,
    fitness: Fitness,
) -> Result<(), tonic::transport::Error> {
    let incoming = listener.incoming().map_ok(move |accepted| accepted.until(fitness.clone().cut_off()));
    net::server(guard).add_routes(routes).serve_with_incoming(incoming).await
}

pub(super) fn failed(error: impl Display) -> Failure {
    Kind::Other.because(format!("the server failed: {error}"))
}
