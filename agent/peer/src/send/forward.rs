//! Answers a request for an image that this site is itself still receiving.

use std::{convert::Infallible, sync::Arc, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::Records;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
};
use blockferry_proto::{Chunk, End, from_source::Message};
use tokio::time::Instant;

use super::outlet::{CHUNK_BYTES, Outlet, SAY_TO_WAIT_EVERY};
use crate::{
    link::Grant,
    spool::{Question, Spool, Spools},
};

const LOOK_EVERY: Duration = Duration::from_millis(25);
/// This site's own transfer may be queued behind one that waits for the very site that is asking.
const BEGINS_WITHIN: Duration = Duration::from_secs(60);

pub(super) struct Forwarder<'a> {
    pub(super) spools: &'a Spools,
    pub(super) records: &'a Arc<Records>,
    pub(super) grant: &'a Grant,
    pub(super) outlet: Outlet<'a>,
}

impl Forwarder<'_> {
    /// Forwards the patch, if this site has asked the same. Otherwise it is false, once the image is here or will not come.
    pub(super) async fn answer(&self, image: ImageId, question: Option<Question>) -> Result<bool> {
        let answer = async {
            let spool = tokio::select! {
                spool = self.await_either(image, question.as_ref()) => spool?,
                () = self.given_up() => None,
            };
            let Some(spool) = spool else { return Ok(false) };
            self.forward(&spool).await.map(|()| true)
        };
        tokio::select! {
            answered = answer => answered,
            Err(failure) = self.keep_it_waiting() => Err(failure),
        }
    }

    async fn await_either(&self, image: ImageId, question: Option<&Question>) -> Result<Option<Arc<Spool>>> {
        let (since, mut has_begun) = (Instant::now(), false);
        loop {
            let spool = self.spools.of(image);
            has_begun |= spool.is_some();
            if let Some(spool) =
                spool.filter(|spool| question.is_some_and(|question| spool.answers(question)))
            {
                return Ok(Some(spool));
            }
            if self
                .records
                .blocking(move |records| records.holding(image))
                .await?
                .is_some_and(|held| held.is_sound())
            {
                return Ok(None);
            }
            if !has_begun && since.elapsed() > BEGINS_WITHIN {
                return Err(Kind::Interrupted.because("its own transfer of the image has not begun"));
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
    }

    async fn given_up(&self) {
        loop {
            tokio::time::sleep(SAY_TO_WAIT_EVERY).await;
            if self.grant.source_awaits_no_more().await {
                return;
            }
        }
    }

    async fn forward(&self, spool: &Arc<Spool>) -> Result<()> {
        tracing::info!("forwarding");
        let mut at = 0;
        while let Some(chunk) = spool.chunk(at, CHUNK_BYTES).await? {
            at += chunk.data.len() as u64;
            self.outlet.send_chunk(chunk).await?;
        }
        self.outlet.send(Message::End(End {})).await
    }

    /// This site's own transfer has the deadline for its source, and the caller has the one for all else.
    async fn keep_it_waiting(&self) -> Result<Infallible> {
        loop {
            tokio::time::sleep(SAY_TO_WAIT_EVERY).await;
            self.outlet.send(Message::Chunk(Chunk::default())).await?;
        }
    }
}
