//! The gRPC server of `tracker serve`: which services are on its port, and who gets through to them.

use std::fmt::Display;

use blockferry_agent::Daemon;
use blockferry_common::net::{self, Listener, MAX_MESSAGE};
use blockferry_model::failure::{Failure, Kind, Result};
use blockferry_proto::{analysis_server::AnalysisServer, status::status_of, tracker_server::TrackerServer};
use futures::TryStreamExt;
use tonic::{
    Request,
    codec::CompressionEncoding,
    service::{Routes, interceptor::InterceptedService},
};

use super::fitness::Fitness;
use crate::service::{AnalysisService, Gate, TrackerService};

pub(super) async fn routes(
    tracker: TrackerService,
    analysis: AnalysisService,
    daemon: Option<&Daemon>,
    gate: &Gate,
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
    let gate = gate.clone();
    let readers =
        move |request: Request<()>| gate.admit_reader(&request).map(|()| request).map_err(status_of);
    let routes = Routes::new(InterceptedService::new(tracker, readers.clone()))
        .add_service(InterceptedService::new(AnalysisServer::new(analysis), readers.clone()))
        .add_service(InterceptedService::new(health_service, readers.clone()))
        .add_service(InterceptedService::new(reflection().build_v1().map_err(failed)?, readers.clone()))
        .add_service(InterceptedService::new(reflection().build_v1alpha().map_err(failed)?, readers));
    Ok(daemon.map(Daemon::service).into_iter().fold(routes, Routes::add_service))
}

pub(super) async fn serve(
    listener: Listener,
    routes: Routes,
    fitness: Fitness,
) -> Result<(), tonic::transport::Error> {
    let incoming = listener.incoming().map_ok(move |accepted| accepted.until(fitness.clone().cut_off()));
    net::server().add_routes(routes).serve_with_incoming(incoming).await
}

pub(super) fn failed(error: impl Display) -> Failure {
    Kind::Other.because(format!("the server failed: {error}"))
}
