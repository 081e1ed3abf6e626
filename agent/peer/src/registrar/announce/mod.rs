//! Announces an image: walks its manifest top-down and sends only the nodes that the tracker lacks.

mod ahead;
mod hints;
mod line;
mod spans;

use std::{collections::HashSet, sync::Arc};

pub use ahead::Ahead;
use blockferry_host::task::{Blocking, blocking};
use blockferry_library::{
    Purpose,
    manifest::{Entry, Manifest, branch_over},
};
use blockferry_model::{
    failure::{Result, ensure},
    ids::ImageId,
};
use blockferry_proto::announcement::{Branches, Opening, Step};
pub use spans::DraftWish;
use spans::SPANS_PER_MESSAGE;

use super::Registrar;

/// One round trip covers about two gigabytes of new data.
const BRANCHES_PER_MESSAGE: usize = 512;

impl Registrar {
    /// Ends the announcement, with the image that the scan has found.
    pub async fn finish_announcing(&self, ahead: Ahead, image: ImageId) -> Result<()> {
        let pacer = ahead.line.pacer.clone();
        let in_full = || Ahead::new(&self.tracker, &pacer, None);
        let done = self.walk(ahead, image).await? || self.walk(in_full(), image).await?;
        Ok(ensure(done, "the tracker did not finish an announcement")?)
    }

    /// False if the tracker refuses a draft of this image.
    async fn walk(&self, ahead: Ahead, image: ImageId) -> Result<bool> {
        let turn = self.line.clone().lock_owned().await;
        let (manifest, opening, _lease) = self
            .blocking(move |Self { directory, locks, manifests, records, .. }| {
                // A sync that listed the holdings before this one existed must reach the tracker first.
                drop((locks.shared(Purpose::Sync)?, turn));
                let lease = locks.lease(image)?;
                let (record, holding) = records.settled(image)?.ok_or_else(|| directory.not_held(image))?;
                let manifest = manifests.open(image)?;
                let opening = Opening {
                    library: Some(directory.name().into()),
                    holding: Some((image, &holding).into()),
                    description: Some(record.description.into()),
                    root: Some(manifest.root().into()),
                };
                Ok((manifest, opening, lease))
            })
            .await?;

        let top = Vec::from_iter(manifest.top());
        let mut walk = Walk { manifest: Arc::new(manifest), ahead };
        if walk.ahead.describer.is_patient() {
            walk.ahead.ask_for_sieve(&walk.manifest).await?;
        }
        // The top branch goes with the opening, which saves a round trip unless the image is known anyway.
        walk.ahead.put(Step::Opening(opening)).await;
        let children = walk.send_branches(top).await?;
        let reply = walk.ahead.answer().await?;
        if reply.done || reply.refused {
            return Ok(reply.done);
        }
        let Ahead { line, describer, .. } = &mut walk.ahead;
        describer.scan_has_ended(walk.manifest.clone(), self.manifests.clone());
        describer.release(line).await;
        walk.complete(children).await?;
        walk.ahead.put(walk.ahead.describer.close(&walk.manifest)).await;
        Ok(walk.ahead.answer().await?.done)
    }
}

struct Walk {
    manifest: Arc<Manifest>,
    ahead: Ahead,
}

impl Walk {
    /// Returns the children of each.
    async fn send_branches(&mut self, branches: Vec<Entry>) -> Result<Vec<Vec<Entry>>> {
        let manifest = self.manifest.clone();
        let children = blocking(move || {
            branches.iter().map(|branch| manifest.children(branch)).collect::<Result<Vec<_>>>()
        })
        .await?;
        let branches = children.iter().map(|children| (&branch_over(children)).into()).collect();
        self.ahead.put(Step::Branches(Branches { branches })).await;
        Ok(children)
    }

    /// Sends all that the tracker lacks under the branches that were just sent, then has it store them.
    async fn complete(&mut self, children: Vec<Vec<Entry>>) -> Result<()> {
        let (branches, mut seen) = (children.len() as u32, HashSet::new());
        let lacking = ahead::lacking((0..).zip(children.concat()).collect(), self.ahead.answer().await?)?;
        let (mut spans, lower): (Vec<_>, Vec<_>) = lacking.into_iter().partition(|(_, node)| node.is_span());
        spans.retain(|(_, span)| self.ahead.line.claim(span.name));
        let mut lower = Vec::from_iter(lower.into_iter().map(|(_, branch)| branch));
        lower.retain(|branch| !self.ahead.covers(&branch.name) && seen.insert(branch.name));
        for batch in spans.chunks(SPANS_PER_MESSAGE) {
            let (manifest, batch) = (self.manifest.clone(), batch.to_vec());
            let read = move |(index, span): (u32, Entry)| Ok((index, manifest.span(&span)?));
            let spans = blocking(move || batch.into_iter().map(read).collect::<Result<_>>()).await?;
            self.ahead.describer.send(&mut self.ahead.line, branches, spans).await;
        }
        for batch in lower.chunks(BRANCHES_PER_MESSAGE) {
            let children = self.send_branches(batch.to_vec()).await?;
            Box::pin(self.complete(children)).await?;
        }
        self.ahead.finish().await?;
        self.ahead.line.send(Step::Store(branches)).await;
        Ok(())
    }
}
