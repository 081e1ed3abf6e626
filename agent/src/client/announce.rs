//! Announces an image: walks its manifest top-down and sends only the nodes that the tracker lacks.

use std::{collections::HashSet, sync::Arc};

use blockferry_common::{
    failure::{Kind, Result, ensure},
    ids::ImageId,
    net::Pacer,
    task::blocking,
};
use blockferry_proto::{
    AnnounceReply, Announcement,
    announcement::{Branches, Close, Opening, Spans, Step},
};
use prost::Message;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::Tracker;
use crate::{
    library::{Library, Purpose},
    manifest::{Entry, Manifest, branch_over},
};

/// One round trip covers about two gigabytes of new data.
const BRANCHES_PER_MESSAGE: usize = 512;
const SPANS_PER_MESSAGE: usize = 512;

impl Tracker {
    /// Tells the tracker that the library holds `image`.
    pub(crate) async fn announce(&self, library: &Arc<Library>, image: ImageId, pacer: &Pacer) -> Result<()> {
        let library = library.clone();
        let (manifest, opening, _lease) = blocking(move || -> Result<_> {
            // A sync that listed the holdings before this one existed must reach the tracker first.
            drop(library.lock_shared(Purpose::Sync)?);
            let lease = library.lease(image)?;
            let (record, holding) = library.settled(image)?.ok_or_else(|| library.not_held(image))?;
            let manifest = library.manifest(image)?;
            let opening = Opening {
                library: Some(library.name().into()),
                holding: Some(holding.to_message(image)),
                description: Some(record.description.into()),
                root: Some(manifest.root().into()),
            };
            Ok((manifest, opening, lease))
        })
        .await?;

        let (steps, outgoing) = mpsc::channel(4);
        let top = Vec::from_iter(manifest.top());
        let mut walk = Walk { manifest: Arc::new(manifest), steps, pacer };
        // The top branch goes with the opening, which saves a round trip unless the image is known anyway.
        walk.send(Step::Opening(opening)).await;
        let children = walk.send_branches(top).await?;
        let mut replies = self.calls().announce(ReceiverStream::new(outgoing)).await?.into_inner();
        if reply(&mut replies).await?.done {
            return Ok(());
        }
        walk.complete(children, &mut replies).await?;
        walk.send(Step::Close(Close {})).await;
        Ok(ensure(reply(&mut replies).await?.done, "the tracker did not finish an announcement")?)
    }
}

struct Walk<'a> {
    manifest: Arc<Manifest>,
    steps: mpsc::Sender<Announcement>,
    pacer: &'a Pacer,
}

impl Walk<'_> {
    /// If the stream has failed, the next reply says why.
    async fn send(&self, step: Step) {
        let message = Announcement { step: Some(step) };
        if !self.steps.is_closed() {
            self.pacer.admit(message.encoded_len()).await;
            let _ = self.steps.send(message).await;
        }
    }

    /// Returns the children of each.
    async fn send_branches(&mut self, branches: Vec<Entry>) -> Result<Vec<Vec<Entry>>> {
        let manifest = self.manifest.clone();
        let children = blocking(move || {
            branches.iter().map(|branch| manifest.children(branch)).collect::<Result<Vec<_>>>()
        })
        .await?;
        let branches = children.iter().map(|children| (&branch_over(children)).into()).collect();
        self.send(Step::Branches(Branches { branches })).await;
        Ok(children)
    }

    /// Sends all that the tracker lacks under the branches that were just sent, then has it store them.
    async fn complete(
        &mut self,
        children: Vec<Vec<Entry>>,
        replies: &mut Streaming<AnnounceReply>,
    ) -> Result<()> {
        let (branches, children) = (children.len() as u32, children.concat());
        let lacking = reply(replies).await?.lacking;
        ensure(lacking.len() == children.len(), "the tracker answered for other nodes than were sent")?;
        let mut seen = HashSet::new();
        let lacking =
            children.into_iter().zip(lacking).filter(|(child, lacks)| *lacks && seen.insert(child.name));
        let (spans, lower): (Vec<_>, Vec<_>) = lacking.map(|(child, _)| child).partition(Entry::is_span);
        for batch in spans.chunks(SPANS_PER_MESSAGE) {
            let (manifest, batch) = (self.manifest.clone(), batch.to_vec());
            let spans = blocking(move || {
                batch.iter().map(|span| Ok(manifest.span(span)?.into())).collect::<Result<_>>()
            })
            .await?;
            self.send(Step::Spans(Spans { spans })).await;
        }
        for batch in lower.chunks(BRANCHES_PER_MESSAGE) {
            let children = self.send_branches(batch.to_vec()).await?;
            Box::pin(self.complete(children, replies)).await?;
        }
        self.send(Step::Store(branches)).await;
        Ok(())
    }
}

async fn reply(replies: &mut Streaming<AnnounceReply>) -> Result<AnnounceReply> {
    replies
        .message()
        .await?
        .ok_or_else(|| Kind::Interrupted.because("the tracker left during an announcement"))
}
