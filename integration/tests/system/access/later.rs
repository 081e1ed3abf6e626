//! Agents go on working with a later tracker, which a proxy plays: it adds to what the real one says.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use blockferry_integration::{BLOCK, args, delivered, disk, wait_until};
use blockferry_proto::{Job, Order, job};
use http_body_util::BodyExt;
use prost::Message;
use tokio::runtime::Runtime;
use tonic::{
    body::Body,
    codegen::http::Request,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tower::ServiceExt;

use super::new_id;

/// A message with only an empty field 15, and one that has that in its field 2, which in an event is a job.
const UNKNOWN: &[u8] = b"\x7a\x00";
const EVENT_OF_UNKNOWN_JOB: &[u8] = b"\x12\x02\x7a\x00";

struct Later {
    url: String,
    /// The last part of each call's path.
    calls: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl Later {
    fn before(tracker: &str) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (entered, calls) = (runtime.enter(), Arc::<Mutex<Vec<String>>>::default());
        let (tracker, noted) =
            (Endpoint::from_shared(tracker.to_owned()).unwrap().connect_lazy(), calls.clone());
        let proxy = tower::service_fn(move |call: Request<Body>| {
            let method = call.uri().path().rsplit('/').next().unwrap().to_owned();
            let (mut added, answer) = (additions(&method), tracker.clone().oneshot(call));
            noted.lock().unwrap().push(method);
            let prepend = move |body: Body| {
                body.map_frame(move |frame| {
                    frame.map_data(|data| {
                        prost::bytes::Bytes::from([&std::mem::take(&mut added), &data[..]].concat())
                    })
                })
            };
            async move { answer.await.map(|answer| answer.map(prepend)) }
        });
        let incoming = TcpIncoming::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap();
        let url = format!("http://{}", incoming.local_addr().unwrap());
        runtime.spawn(Server::builder().serve_with_incoming(proxy, incoming));
        drop(entered);
        Self { url, calls, _runtime: runtime }
    }

    fn count(&self, method: &str) -> usize {
        self.calls.lock().unwrap().iter().filter(|called| *called == method).count()
    }
}

/// What goes before the first message of an answer.
fn additions(method: &str) -> Vec<u8> {
    let order = Some(Order { image: new_id(), requires: vec!["teleport".into()], ..Order::default() });
    let too_much =
        Job { job: Some(job::Job::Receive(job::Receive { transfer: new_id(), order })) }.encode_to_vec();
    let messages = match method {
        "Attend" => vec![UNKNOWN, &too_much],
        "Deliver" => vec![UNKNOWN, EVENT_OF_UNKNOWN_JOB],
        _ => Vec::new(),
    };
    messages
        .into_iter()
        .flat_map(|message| [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat())
        .collect()
}

#[test]
fn an_unknown_job_or_event_costs_a_daemon_no_connection_and_a_push_nothing() {
    let lab = crate::lab();
    let tracker = lab.tracker().start();
    let later = Later::before(&tracker.url());
    let paris = lab.site("paris", &later.url).daemon().start();
    wait_until("the daemon to refuse the order that requires too much", || later.count("Report") == 1);
    assert!(paris.log().contains("lacks the feature teleport"), "{}", paris.log());

    let file = lab.disk("web.img", &disk::noise(1, 3 * BLOCK));
    let pushed = lab.site("dev", &later.url).agent(args!["push", file, "--to", "paris"]).json();
    disk::assert_same(&file, &delivered(&pushed, "paris"));
    assert_eq!(["Attend", "Deliver"].map(|method| later.count(method)), [1, 1]);
}
