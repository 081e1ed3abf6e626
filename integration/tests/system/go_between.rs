//! Stands in front of a real tracker that has no TLS, and alters its answers.

use std::{net::SocketAddr, sync::Arc};

use http_body_util::BodyExt;
use parking_lot::Mutex;
use prost::bytes::Bytes;
use tokio::runtime::Runtime;
use tonic::{
    body::Body,
    codegen::http::Request,
    transport::{Endpoint, Server, server::TcpIncoming},
};
use tower::ServiceExt;

pub(crate) struct GoBetween {
    pub(crate) url: String,
    /// The last part of each call's path.
    calls: Arc<Mutex<Vec<String>>>,
    _runtime: Runtime,
}

impl GoBetween {
    /// `alter` is given a method's name and the first piece of its answer, which for a short one is all of it.
    pub(crate) fn before(
        tracker: &str,
        alter: impl Fn(&str, &[u8]) -> Vec<u8> + Send + Sync + 'static,
    ) -> Self {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let (entered, calls, alter) =
            (runtime.enter(), Arc::<Mutex<Vec<String>>>::default(), Arc::new(alter));
        let (tracker, noted) =
            (Endpoint::from_shared(tracker.to_owned()).unwrap().connect_lazy(), calls.clone());
        let proxy = tower::service_fn(move |call: Request<Body>| {
            let method = call.uri().path().rsplit('/').next().unwrap().to_owned();
            let (mut alter, answer) = (Some(alter.clone()), tracker.clone().oneshot(call));
            noted.lock().push(method.clone());
            let mut altered =
                move |data: Bytes| alter.take().map_or(data.clone(), |alter| alter(&method, &data).into());
            async move {
                answer.await.map(|answer| {
                    answer.map(|body| body.map_frame(move |frame| frame.map_data(&mut altered)))
                })
            }
        });
        let incoming =
            TcpIncoming::bind(SocketAddr::from(([127, 0, 0, 1], 0))).unwrap().with_nodelay(Some(true));
        let url = format!("http://{}", incoming.local_addr().unwrap());
        runtime.spawn(Server::builder().serve_with_incoming(proxy, incoming));
        drop(entered);
        Self { url, calls, _runtime: runtime }
    }

    pub(crate) fn count(&self, method: &str) -> usize {
        self.calls.lock().iter().filter(|called| *called == method).count()
    }
}

/// A message as gRPC frames it.
pub(crate) fn framed(message: &[u8]) -> Vec<u8> {
    [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat()
}
