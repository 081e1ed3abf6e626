//! How both programs set up their servers.

use blockferry_proto::hello;
use tonic::{body::Body, codegen::http::Response, transport::Server};
use tower::{
    layer::util::{Identity, Stack},
    util::MapResponseLayer,
};

use super::WINDOW;

/// Takes a chunk of blocks whole, and keeps other calls on the slowest link waiting for only a few seconds.
const LARGEST_FRAME: u32 = 33 << 10;

type SayHello = MapResponseLayer<fn(Response<Body>) -> Response<Body>>;

/// A gRPC server, which says hello in every answer.
pub fn server() -> Server<Stack<SayHello, Identity>> {
    bare().layer(SayHello::new(|mut response| {
        hello::say(response.headers_mut());
        response
    }))
}

/// An HTTP/2 server whose windows fill a long link.
pub(super) fn bare() -> Server {
    Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .max_frame_size(LARGEST_FRAME)
        .max_concurrent_streams(256)
}
