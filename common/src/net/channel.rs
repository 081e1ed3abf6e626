//! The calling side of a connection, which says hello in every call.

use std::task::{Context, Poll};

use blockferry_model::failure::Kind;
use blockferry_proto::hello;
use futures::future::BoxFuture;
use tonic::{
    Status,
    body::Body,
    codegen::http::{Request, Response, StatusCode},
};
use tower::{BoxError, Service};

#[derive(Clone)]
pub struct Channel(pub(super) tonic::transport::Channel);

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), BoxError>> {
        self.0.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        hello::say(request.headers_mut());
        let answer = self.0.call(request);
        Box::pin(async {
            let response = answer.await?;
            if response.status() == StatusCode::NOT_FOUND
                && !response.headers().contains_key(Status::GRPC_STATUS)
            {
                let advice = "the other end is a web server; give the port of --listen, not that of --http";
                return Err(Kind::Other.because(advice).into());
            }
            Ok(response)
        })
    }
}
