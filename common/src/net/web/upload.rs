//! A request's body, sent at a pace, and in pieces so that a slow link can be told from a dead one.

use std::{convert::Infallible, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream};
use reqwest::Body;
use tokio::sync::Notify;

use crate::net::Pacer;

const PIECE_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub struct Upload {
    pub bytes: Bytes,
    pub pacer: Pacer,
}

impl Upload {
    /// `moved` is told of each piece that the connection takes.
    pub(super) fn body(&self, moved: Arc<Notify>) -> Body {
        let Self { bytes, pacer } = self.clone();
        Body::wrap_stream(stream::iter((0..bytes.len()).step_by(PIECE_BYTES)).then(move |start| {
            let piece = bytes.slice(start..bytes.len().min(start + PIECE_BYTES));
            let (pacer, moved) = (pacer.clone(), moved.clone());
            async move {
                pacer.admit(piece.len()).await;
                moved.notify_one();
                Ok::<_, Infallible>(piece)
            }
        }))
    }
}
