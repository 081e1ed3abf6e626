//! Every call of every service, tried by every kind of caller.

use std::{collections::BTreeSet, error::Error, path::PathBuf, thread, time::Duration};

use blockferry_common::net::Role::{self, *};
use blockferry_integration::Daemon;
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::{Code, Status};
use tonic_reflection::pb::{
    v1::{self, server_reflection_request::MessageRequest, server_reflection_response::MessageResponse},
    v1alpha,
};

use super::{Client, Realm, library_id, new_id};

const ALL: &[Role] = &[Reader, Fetcher, Publisher, Site, Admin];
const HOLDERS: &[Role] = &[Fetcher, Publisher, Site, Admin];
const PUBLISHERS: &[Role] = &[Publisher, Site, Admin];
const RECEIVERS: &[Role] = &[Fetcher, Site, Admin];
const ADMINS: &[Role] = &[Admin];
/// It needs no certificate.
const OPEN: &str = "blockferry.v1.Authority/Certify";

/// The roles that may make each call.
const CALLS: &[(&str, &[Role])] = &[
    ("blockferry.v1.Tracker/GetImage", ALL),
    ("blockferry.v1.Tracker/ListImages", ALL),
    ("blockferry.v1.Tracker/ListSites", ALL),
    ("blockferry.v1.Tracker/GetMatrix", ALL),
    ("blockferry.v1.Tracker/ListTags", ALL),
    ("blockferry.v1.Tracker/MoveTag", PUBLISHERS),
    ("blockferry.v1.Tracker/MoveTagAt", PUBLISHERS),
    ("blockferry.v1.Tracker/DeleteTag", PUBLISHERS),
    ("blockferry.v1.Tracker/StartRollout", PUBLISHERS),
    ("blockferry.v1.Tracker/SteerRollout", PUBLISHERS),
    ("blockferry.v1.Tracker/GetRollout", ALL),
    ("blockferry.v1.Tracker/GetFleet", ALL),
    ("blockferry.v1.Tracker/ListHooks", ALL),
    ("blockferry.v1.Tracker/AskSite", RECEIVERS),
    ("blockferry.v1.Tracker/ReportChore", RECEIVERS),
    ("blockferry.v1.Tracker/RetireSite", ADMINS),
    ("blockferry.v1.Tracker/DraftRelease", PUBLISHERS),
    ("blockferry.v1.Tracker/GetReleases", ALL),
    ("blockferry.v1.Tracker/ListQuotas", ALL),
    ("blockferry.v1.Tracker/ArrangeRelay", RECEIVERS),
    ("blockferry.v1.Tracker/SetQuota", ADMINS),
    ("blockferry.v1.Tracker/Invite", ADMINS),
    ("blockferry.v1.Tracker/ListCertificates", ADMINS),
    ("blockferry.v1.Tracker/RevokeCertificate", ADMINS),
    ("blockferry.v1.Tracker/Sync", HOLDERS),
    ("blockferry.v1.Tracker/Announce", HOLDERS),
    ("blockferry.v1.Tracker/IsLeased", HOLDERS),
    ("blockferry.v1.Tracker/Deliver", HOLDERS),
    ("blockferry.v1.Tracker/DeliverStrictly", HOLDERS),
    ("blockferry.v1.Tracker/Plan", HOLDERS),
    ("blockferry.v1.Tracker/CheckGrant", HOLDERS),
    ("blockferry.v1.Tracker/GetOverlap", RECEIVERS),
    ("blockferry.v1.Tracker/GetDepots", RECEIVERS),
    ("blockferry.v1.Tracker/GetBootOrder", RECEIVERS),
    ("blockferry.v1.Tracker/KeepBootOrder", PUBLISHERS),
    ("blockferry.v1.Tracker/Report", RECEIVERS),
    ("blockferry.v1.Tracker/CheckPeer", RECEIVERS),
    ("blockferry.v1.Tracker/Attend", RECEIVERS),
    ("blockferry.v1.Tracker/Backup", ADMINS),
    ("blockferry.v1.Tracker/Check", ADMINS),
    ("blockferry.v1.Tracker/Revoke", ADMINS),
    ("blockferry.v1.Analysis/Survey", ALL),
    ("blockferry.v1.Analysis/GetEvolution", ALL),
    ("blockferry.v1.Analysis/GetTree", ALL),
    ("blockferry.v1.Analysis/PlanOverlays", ALL),
    ("blockferry.v1.Analysis/Place", ALL),
    ("blockferry.v1.Analysis/GetForecast", ALL),
    ("blockferry.v1.Site/Supply", HOLDERS),
    ("blockferry.v1.Site/Fetch", RECEIVERS),
    ("grpc.health.v1.Health/Check", ALL),
    ("grpc.health.v1.Health/Watch", ALL),
    ("grpc.reflection.v1.ServerReflection/ServerReflectionInfo", ALL),
    ("grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", ALL),
];

/// `agent serve` has these. The tracker has all.
const AGENT_SERVICES: [&str; 2] = ["blockferry.v1.Site/", "grpc.health.v1.Health/"];

#[test]
fn every_call_in_the_contract_and_every_service_that_is_served_has_a_row() {
    let sets = [
        blockferry_proto::DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        v1::FILE_DESCRIPTOR_SET,
        v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut defined = BTreeSet::new();
    for file in sets.into_iter().flat_map(|set| FileDescriptorSet::decode(set).unwrap().file) {
        for service in &file.service {
            let methods = service.method.iter().map(|method| method.name());
            defined.extend(methods.map(|method| format!("{}.{}/{method}", file.package(), service.name())));
        }
    }
    assert_eq!(defined, CALLS.iter().map(|(method, _)| *method).chain([OPEN]).map(String::from).collect());

    let (realm, list) = (Realm::new(), Some(MessageRequest::ListServices(String::new())));
    let request = v1::ServerReflectionRequest { message_request: list, ..Default::default() };
    let reply = realm
        .client("reader", "reader")
        .call("grpc.reflection.v1.ServerReflection/ServerReflectionInfo", request);
    let reply: v1::ServerReflectionResponse = reply.unwrap().unwrap();
    let Some(MessageResponse::ListServicesResponse(served)) = reply.message_response else {
        panic!("no list")
    };
    assert!(served.service.len() >= 4);
    for service in served.service {
        assert!(
            defined.iter().any(|method| method.starts_with(&format!("{}/", service.name))),
            "{}",
            service.name
        );
    }
}

#[derive(Debug, PartialEq)]
enum Verdict {
    /// It was answered, or turned down only for what it asked.
    Admitted,
    Denied,
    /// The TLS handshake failed.
    HungUp,
    NotServed,
}

fn verdict(answer: Result<Option<()>, Status>) -> Verdict {
    let Err(status) = answer else { return Verdict::Admitted };
    match status.code() {
        _ if status.source().is_some() => Verdict::HungUp,
        Code::InvalidArgument | Code::NotFound | Code::Aborted => Verdict::Admitted,
        Code::PermissionDenied => Verdict::Denied,
        Code::Unimplemented => Verdict::NotServed,
        _ => panic!("{status}"),
    }
}

#[derive(Clone, Copy, Debug)]
enum Caller {
    WithoutTls,
    WithoutCertificate,
    Foreign,
    Expired,
    Revoked,
    Enrolled(Role),
}

impl Caller {
    /// Those that are to be refused have an admin's certificate, so that no role explains it.
    fn credentials(self, realm: &Realm) -> Option<PathBuf> {
        match self {
            Self::WithoutTls | Self::WithoutCertificate => None,
            Self::Foreign => {
                realm
                    .lab
                    .tracker_command(["enroll", "foreign", "--role", "admin", "--data", "other"])
                    .succeeds();
                Some(realm.lab.path("foreign.pem"))
            }
            Self::Expired => {
                let credentials = realm.enroll("expired", "admin --expires 1ms");
                // A certificate counts in seconds, and is good through its last.
                thread::sleep(Duration::from_millis(1100));
                Some(credentials)
            }
            Self::Revoked => {
                let credentials = realm.enroll("revoked", "admin");
                realm.operator(&["revoke", "revoked"]).succeeds();
                Some(credentials)
            }
            Self::Enrolled(role) => Some(realm.enroll(&role.to_string(), &role.to_string())),
        }
    }

    fn deserves(self, served: bool, roles: &[Role]) -> Verdict {
        match self {
            Self::Foreign | Self::Expired => Verdict::HungUp,
            Self::Enrolled(role) if roles.contains(&role) && served => Verdict::Admitted,
            Self::Enrolled(role) if roles.contains(&role) => Verdict::NotServed,
            // An agent asks the tracker about a caller only for what it serves.
            Self::Revoked if !served && roles != ALL => Verdict::NotServed,
            _ => Verdict::Denied,
        }
    }
}

#[test]
fn every_call_admits_exactly_the_callers_in_its_row() {
    let realm = Realm::new();
    let agent = realm.member("paris", "site").daemon().start();
    let refused =
        [Caller::WithoutTls, Caller::WithoutCertificate, Caller::Foreign, Caller::Expired, Caller::Revoked];
    for caller in refused.into_iter().chain(ALL.iter().copied().map(Caller::Enrolled)) {
        let credentials = caller.credentials(&realm);
        for (server, has_all) in [(&realm.tracker, true), (&agent, false)] {
            let client = match caller {
                Caller::WithoutTls => Client::plain(server.address()),
                _ => Client::tls(server.address(), &realm.authority(), credentials.as_deref()),
            };
            for &(method, roles) in CALLS {
                let served = has_all || AGENT_SERVICES.iter().any(|service| method.starts_with(service));
                let (got, deserved) = (try_call(&client, server, method), caller.deserves(served, roles));
                assert_eq!(got, deserved, "{caller:?} called {method} (on the tracker's port: {has_all})");
            }
        }
    }
}

/// An empty message is one of any type.
fn try_call(client: &Client, server: &Daemon, method: &str) -> Verdict {
    let (library, peer) =
        (library_id(server), "blockferry:paris?v=1&role=site&issued=0&expires=9999999999999&tags=&sites=");
    verdict(match method.rsplit('/').next() {
        Some("CheckGrant") => client.call(
            method,
            blockferry_proto::CheckGrantRequest { peer: Some(peer.into()), ..Default::default() },
        ),
        Some("CheckPeer") => client.call(method, blockferry_proto::CheckPeerRequest { peer: peer.into() }),
        _ => client.on_link(&new_id(), &library, &library).call(method, ()),
    })
}

#[test]
fn a_connection_that_is_already_open_loses_every_call_when_its_credentials_are_revoked() {
    let realm = Realm::new();
    let client = realm.client("ops", "admin");
    assert_eq!(try_call(&client, &realm.tracker, CALLS[0].0), Verdict::Admitted);
    realm.operator(&["revoke", "ops"]).succeeds();
    for (method, _) in CALLS {
        assert_eq!(try_call(&client, &realm.tracker, method), Verdict::Denied, "{method}");
    }
}
