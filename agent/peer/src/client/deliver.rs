//! Gives the tracker an order, in a way that no tracker can take for a lesser one.

use blockferry_model::{
    delivery::{Order, Route},
    failure::Result,
    hello::Features,
};
use blockferry_proto::{
    DeliverEvent, DeliverRequest, hello,
    status::{Call, failure_of},
};
use tonic::{Code, Streaming};

use super::Tracker;

impl Tracker {
    /// Starts a transfer, or joins one, and gives its events.
    pub async fn deliver(&self, order: Order, route: &Route) -> Result<Streaming<DeliverEvent>> {
        let request = DeliverRequest { order: Some(order.into()), route: Some(route.into()) };
        if order.requires == Features::NONE {
            return self.calls().deliver(request).reply().await;
        }
        // An earlier hello proves nothing, since this call may go to a spare tracker. So it is one that the first
        // release does not know.
        match self.calls().deliver_strictly(request).await {
            Ok(events) => Ok(events.into_inner()),
            Err(status) => {
                if status.code() == Code::Unimplemented {
                    hello::heard(status.metadata()).meet(order.requires.names(), "the tracker")?;
                }
                Err(failure_of(status))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{convert::Infallible, future::ready};

    use blockferry_common::net::{self, Meter};
    use blockferry_model::delivery::Destination;
    use tonic::{Status, body::Body, codegen::http::Request, transport::Server};

    use super::*;

    #[tokio::test]
    async fn a_tracker_of_the_first_release_is_never_given_a_requirement() {
        let first_release = tower::service_fn(|call: Request<Body>| {
            let is_known = call.uri().path() == "/blockferry.v1.Tracker/Deliver";
            let status =
                if is_known { Status::aborted("it took the order") } else { Status::unimplemented("") };
            ready(Ok::<_, Infallible>(status.into_http::<Body>()))
        });
        let (dialer, incoming) = net::in_process().unwrap();
        tokio::spawn(Server::builder().serve_with_incoming(first_release, incoming));
        let tracker = Tracker::connect(&dialer, &Meter::default());
        let answer = async |requires| {
            let image = "0".repeat(32).parse().unwrap();
            let order = Order { requires, ..Order::of(image) };
            tracker
                .deliver(order, &Route { caller: None, destination: Destination::Default })
                .await
                .unwrap_err()
                .message
        };
        assert!(answer(Features::NONE).await.contains("it took the order"));
        let refusal = answer(Features::among(["overlap"])).await;
        assert!(
            refusal.contains("the tracker runs Blockferry 0.1.0, which lacks the feature overlap"),
            "{refusal}"
        );
    }
}
