//! The stream that an announcement runs on. It may have several questions open, which are answered in order.

use std::collections::HashSet;

use blockferry_common::net::Pacer;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    manifest::NodeName,
};
use blockferry_proto::{AnnounceReply, Announcement, Route, announcement::Step, status, status::Call};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::task::AbortOnDropHandle;

use crate::client::Tracker;

/// More than can be on their way. Of older spans, the tracker itself says that it has them.
const REMEMBERED_SPANS: usize = 1 << 16;

pub(super) struct Line {
    steps: mpsc::Sender<Announcement>,
    replies: mpsc::Receiver<Result<AnnounceReply>>,
    pub(super) pacer: Pacer,
    /// Goes beside the first step, where a tracker that knows no drafts passes over it.
    draft_for: Option<Route>,
    sent_spans: HashSet<NodeName>,
    _call: AbortOnDropHandle<()>,
}

impl Line {
    /// Steps can be sent at once, without waiting for the tracker to take the call.
    pub(super) fn open(tracker: &Tracker, pacer: &Pacer, draft_for: Option<Route>) -> Self {
        let ((steps, outgoing), (incoming, replies)) = (mpsc::channel(4), mpsc::channel(4));
        let mut calls = tracker.calls();
        let call = tokio::spawn(async move {
            let listen = async {
                let mut replies = calls.announce(ReceiverStream::new(outgoing)).reply().await?;
                while let Some(reply) = status::next(&mut replies).await? {
                    let _ = incoming.send(Ok(reply)).await;
                }
                Ok::<_, Failure>(())
            };
            if let Err(failure) = listen.await {
                let _ = incoming.send(Err(failure)).await;
            }
        });
        let (pacer, _call) = (pacer.clone(), AbortOnDropHandle::new(call));
        Self { steps, replies, pacer, draft_for, sent_spans: HashSet::new(), _call }
    }

    /// If the stream has failed, the next reply says why.
    pub(super) async fn send(&mut self, step: Step) {
        let message = Announcement { step: Some(step), draft_for: self.draft_for.take() };
        if !self.steps.is_closed() {
            self.pacer.admit(message.encoded_len()).await;
            let _ = self.steps.send(message).await;
        }
    }

    /// Whether a span that the tracker lacked has yet to be sent. If so, the caller must send it.
    pub(super) fn claim(&mut self, span: NodeName) -> bool {
        if self.sent_spans.len() == REMEMBERED_SPANS {
            self.sent_spans.clear();
        }
        self.sent_spans.insert(span)
    }

    /// Nothing is lost if this is cancelled.
    pub(super) async fn reply(&mut self) -> Result<AnnounceReply> {
        let left = || Err(Kind::Interrupted.because("the tracker left during an announcement"));
        self.replies.recv().await.unwrap_or_else(left)
    }
}
