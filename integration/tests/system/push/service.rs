//! The tracker answers the standard gRPC tools.

use tonic::transport::Endpoint;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::fleet::Fleet;

#[tokio::test]
async fn both_daemons_are_healthy_and_the_tracker_describes_itself() {
    let fleet = Fleet::new();
    let (_, daemon) = fleet.served("paris");
    let connect = async |url: String| Endpoint::from_shared(url).unwrap().connect().await.unwrap();
    let (tracker, site) = (connect(fleet.tracker.url()).await, connect(daemon.url()).await);
    for (channel, service) in [(&tracker, ""), (&tracker, "blockferry.v1.Tracker"), (&site, "")] {
        let health =
            HealthClient::new(channel.clone()).check(HealthCheckRequest { service: service.into() }).await;
        assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);
    }

    let questions = [
        MessageRequest::ListServices(String::new()),
        MessageRequest::FileContainingSymbol("blockferry.v1.Tracker".into()),
    ];
    let questions = questions
        .map(|question| ServerReflectionRequest { host: String::new(), message_request: Some(question) });
    let mut reflection = ServerReflectionClient::new(tracker);
    let mut answers =
        reflection.server_reflection_info(tokio_stream::iter(questions)).await.unwrap().into_inner();
    let mut answer = async || answers.message().await.unwrap().unwrap().message_response.unwrap();
    let MessageResponse::ListServicesResponse(listed) = answer().await else { panic!("no list of services") };
    for service in ["blockferry.v1.Tracker", "blockferry.v1.Site", "grpc.health.v1.Health"] {
        assert!(listed.service.iter().any(|listed| listed.name == service), "{listed:?}");
    }
    assert!(matches!(answer().await, MessageResponse::FileDescriptorResponse(_)));
}
