//! How both programs set up their servers.

use tonic::transport::Server;
use tower::layer::util::{Identity, Stack};

use super::{Guard, WINDOW};

/// Takes a chunk of blocks whole, and keeps other calls on the slowest link waiting for only a few seconds.
const LARGEST_FRAME: u32 = 33 << 10;

/// A gRPC server, all of whose services are behind the guard.
pub fn server(guard: Guard) -> Server<Stack<Guard, Identity>> {
    bare().layer(guard)
}

/// An HTTP/2 server whose windows fill a long link.
pub(super) fn bare() -> Server {
    Server::builder()
        .initial_stream_window_size(WINDOW)
        .initial_connection_window_size(2 * WINDOW)
        .max_frame_size(LARGEST_FRAME)
        .max_concurrent_streams(256)
}
