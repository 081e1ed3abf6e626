//! Takes in an announcement, in bounded memory however large the image.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::{
    failure::{Malformed, Result, ensure, required},
    holding::{Holding, LibraryName},
    image::Description,
    manifest::{Branch, MAX_HEIGHT, Root, SpanNode},
};
use blockferry_proto::{AnnounceReply, Announcement, announcement::Step};
use tonic::Streaming;
use uuid::Uuid;

use super::{Replies, Service, caller, gone};
use crate::catalog::Access;

const NODES_PER_MESSAGE: usize = 1024;
const MOST_WAITING: usize = NODES_PER_MESSAGE * MAX_HEIGHT as usize;
const RENEW_EVERY: Duration = Duration::from_secs(10);

struct Opening {
    access: Access,
    library: LibraryName,
    root: Root,
    holding: Holding,
    description: Description,
}

impl Service {
    pub(super) async fn take_announcement(
        self,
        access: Access,
        mut steps: Streaming<Announcement>,
        replies: Replies<AnnounceReply>,
    ) -> Result<()> {
        let Step::Opening(opening) = next(&mut steps).await? else {
            return Err(Malformed("an announcement has no opening").into());
        };
        let (image, holding) = Holding::from_message(required(opening.holding)?)?;
        let root: Root = required(opening.root)?.try_into()?;
        ensure(root.image() == image, "a manifest does not give its image's uuid")?;
        let (library, description) =
            (required(opening.library)?.try_into()?, opening.description.unwrap_or_default().try_into()?);
        let opening = Arc::new(Opening { access, library, root, holding, description });

        if !self.hold(&opening, false).await? {
            let lease = Uuid::new_v4();
            let taken = self.take_nodes(&opening, lease, &mut steps, &replies).await;
            self.with_catalog(move |catalog| catalog.lease_nodes(lease, false)).await?;
            taken?;
            tracing::info!(%image, site = %opening.library.site, by = caller(&opening.access), "added");
        }
        replies.send(AnnounceReply { done: true, lacking: Vec::new() }).await
    }

    async fn hold(&self, opening: &Arc<Opening>, stored: bool) -> Result<bool> {
        let opening = opening.clone();
        self.with_catalog(move |catalog| {
            let Opening { access, library, root, holding, description } = &*opening;
            catalog.hold(access, library, *root, holding, description, stored)
        })
        .await
    }

    async fn take_nodes(
        &self,
        opening: &Arc<Opening>,
        lease: Uuid,
        steps: &mut Streaming<Announcement>,
        replies: &Replies<AnnounceReply>,
    ) -> Result<()> {
        replies.send(AnnounceReply::default()).await?;
        // Branches whose children are still on their way.
        let (mut waiting, mut renewed) = (Vec::<Branch>::new(), None::<Instant>);
        loop {
            let step = next(steps).await?;
            self.check_standing(&opening.access).await?;
            if renewed.is_none_or(|renewed| renewed.elapsed() > RENEW_EVERY) {
                self.with_catalog(move |catalog| catalog.lease_nodes(lease, true)).await?;
                renewed = Some(Instant::now());
            }
            match step {
                Step::Branches(message) => {
                    let branches: Vec<Branch> = checked(message.branches)?;
                    ensure(
                        waiting.len() + branches.len() <= MOST_WAITING,
                        "too many branches wait for their children",
                    )?;
                    waiting.extend(branches.clone());
                    let lacking = self.with_catalog(move |catalog| catalog.lacking(&branches)).await?;
                    replies.send(AnnounceReply { done: false, lacking }).await?;
                }
                Step::Spans(message) => {
                    let spans: Vec<SpanNode> = checked(message.spans)?;
                    self.with_catalog(move |catalog| catalog.store_spans(&spans)).await?;
                }
                Step::Store(count) => {
                    let first = waiting
                        .len()
                        .checked_sub(count as usize)
                        .ok_or(Malformed("more branches are to be stored than were sent"))?;
                    let branches = waiting.split_off(first);
                    self.with_catalog(move |catalog| catalog.store_branches(&branches)).await?;
                }
                Step::Close(_) => return self.hold(opening, true).await.map(drop),
                Step::Opening(_) => return Err(Malformed("an announcement has two openings").into()),
            }
        }
    }
}

async fn next(steps: &mut Streaming<Announcement>) -> Result<Step> {
    Ok(required(steps.message().await?.ok_or_else(gone)?.step)?)
}

fn checked<M, T: TryFrom<M, Error = Malformed>>(nodes: Vec<M>) -> Result<Vec<T>, Malformed> {
    ensure(nodes.len() <= NODES_PER_MESSAGE, "a message has too many nodes")?;
    nodes.into_iter().map(T::try_from).collect()
}
