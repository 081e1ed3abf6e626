//! Takes in an announcement, in bounded memory however large the image.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_model::{
    failure::{Malformed, Result, ensure, required},
    holding::{Holding, LibraryName},
    image::Description,
    manifest::{Branch, MAX_HEIGHT, NodeName, Root, SpanNode},
};
use blockferry_proto::{
    AnnounceReply, Announcement,
    announcement::{self, Step},
    status,
};
use tonic::Streaming;
use uuid::Uuid;

use super::{
    gate::{Gate, caller},
    replies::{Replies, gone},
    shared::SharedCatalog,
};
use crate::catalog::{holdings, libraries::Access, manifests, reclaim};

const NODES_PER_MESSAGE: usize = 1024;
const MOST_WAITING: usize = NODES_PER_MESSAGE * MAX_HEIGHT as usize;
const RENEW_EVERY: Duration = Duration::from_secs(10);
/// Enough for the largest step that an agent sends, at 64 kbit/s.
const LONGEST_STEP: Duration = Duration::from_secs(6 * 60);

struct Opening {
    access: Access,
    library: LibraryName,
    root: Root,
    holding: Holding,
    description: Description,
}

impl Opening {
    fn new(access: &Access, message: announcement::Opening) -> Result<Self> {
        let (image, holding) = required(message.holding)?.try_into()?;
        let root: Root = required(message.root)?.try_into()?;
        ensure(root.image() == image, "a manifest does not give its image's uuid")?;
        let (library, description) =
            (required(message.library)?.try_into()?, message.description.unwrap_or_default().try_into()?);
        Ok(Self { access: access.clone(), library, root, holding, description })
    }

    async fn hold(self: Arc<Self>, catalog: &SharedCatalog, stored: bool) -> Result<bool> {
        catalog
            .run(move |catalog| {
                let Self { access, library, root, holding, description } = &*self;
                holdings::hold(catalog, access, library, *root, holding, description, stored)
            })
            .await
    }
}

/// One announcement, as far as it has come.
struct Intake<'a> {
    catalog: SharedCatalog,
    gate: Gate,
    access: Access,
    replies: &'a Replies<AnnounceReply>,
    opening: Option<Arc<Opening>>,
    lease: Uuid,
    renewed: Option<Instant>,
    /// Branches of the walk from the top whose children are still on their way. The newest are stored first.
    waiting: Vec<Branch>,
    /// The same for branches that were sent during the scan. The oldest are stored first.
    ahead: Vec<Branch>,
}

pub(super) async fn take_announcement(
    catalog: SharedCatalog,
    gate: Gate,
    access: Access,
    steps: Streaming<Announcement>,
    replies: Replies<AnnounceReply>,
) -> Result<()> {
    let (lease, (opening, renewed, waiting, ahead)) = (Uuid::new_v4(), Default::default());
    let mut intake = Intake {
        catalog: catalog.clone(),
        gate,
        access,
        replies: &replies,
        opening,
        lease,
        renewed,
        waiting,
        ahead,
    };
    let taken = intake.run(steps).await;
    if intake.renewed.is_some() {
        catalog.run(move |catalog| reclaim::lease_nodes(catalog, lease, false)).await?;
    }
    taken?;
    replies.send(AnnounceReply { done: true, lacking: Vec::new() }).await
}

impl Intake<'_> {
    /// Ends once the catalog has the image.
    async fn run(&mut self, mut steps: Streaming<Announcement>) -> Result<()> {
        loop {
            let step = self.next(&mut steps).await?;
            self.gate.check_standing(&self.access).await?;
            if !matches!(step, Step::Opening(_)) {
                self.renew_lease().await?;
            }
            match step {
                Step::Opening(message) => {
                    ensure(self.opening.is_none(), "an announcement has two openings")?;
                    let opening = self.opening.insert(Opening::new(&self.access, message)?.into());
                    if opening.clone().hold(&self.catalog, false).await? {
                        return Ok(());
                    }
                    self.replies.send(AnnounceReply::default()).await?;
                }
                Step::Names(names) => {
                    let (names, rest) = names.as_chunks();
                    ensure(rest.is_empty(), "a list of names is cut short")?;
                    self.answer(checked(names.iter().map(|name| Ok(NodeName(*name))))?).await?;
                }
                Step::Branches(message) => {
                    let children = enqueue(&mut self.waiting, message)?;
                    self.answer(children).await?;
                }
                Step::Ahead(message) => {
                    let children = enqueue(&mut self.ahead, message)?;
                    self.answer(children).await?;
                }
                Step::Spans(message) => {
                    let spans = checked(message.spans.into_iter().map(SpanNode::try_from))?;
                    self.catalog.run(move |catalog| manifests::store_spans(catalog, &spans)).await?;
                }
                Step::Store(count) => {
                    let branches = self.waiting.split_off(left_after(&self.waiting, count)?);
                    self.store(branches).await?;
                }
                Step::StoreAhead(count) => {
                    left_after(&self.ahead, count)?;
                    let branches = self.ahead.drain(..count as usize).collect();
                    self.store(branches).await?;
                }
                Step::Close(_) => return self.close().await,
            }
        }
    }

    /// Keeps the lease meanwhile, since a large step takes minutes on a slow link.
    async fn next(&mut self, steps: &mut Streaming<Announcement>) -> Result<Step> {
        let began = Instant::now();
        loop {
            match tokio::time::timeout(RENEW_EVERY, status::next(steps)).await {
                Ok(message) => return Ok(required(message?.ok_or_else(gone)?.step)?),
                Err(_) if self.renewed.is_some() && began.elapsed() < LONGEST_STEP => {
                    self.renew_lease().await?
                }
                Err(_) => {}
            }
        }
    }

    async fn renew_lease(&mut self) -> Result<()> {
        if self.renewed.is_none_or(|renewed| renewed.elapsed() > RENEW_EVERY) {
            let lease = self.lease;
            self.renewed = Some(Instant::now());
            self.catalog.run(move |catalog| reclaim::lease_nodes(catalog, lease, true)).await?;
        }
        Ok(())
    }

    async fn answer(&self, names: Vec<NodeName>) -> Result<()> {
        let lacking = self.catalog.run(move |catalog| manifests::lacking(catalog, &names)).await?;
        self.replies.send(AnnounceReply { done: false, lacking }).await
    }

    async fn store(&self, branches: Vec<Branch>) -> Result<()> {
        self.catalog.run(move |catalog| manifests::store_branches(catalog, &branches)).await
    }

    async fn close(&self) -> Result<()> {
        let opening = self.opening.as_ref().ok_or(Malformed("an announcement has no opening"))?;
        opening.clone().hold(&self.catalog, true).await?;
        tracing::info!(image = %opening.root.image(), site = %opening.library.site, by = caller(&self.access), "added");
        Ok(())
    }
}

/// Lets branches wait, and names their children.
fn enqueue(waiting: &mut Vec<Branch>, message: announcement::Branches) -> Result<Vec<NodeName>, Malformed> {
    let branches = checked(message.branches.into_iter().map(Branch::try_from))?;
    ensure(waiting.len() + branches.len() <= MOST_WAITING, "too many branches wait for their children")?;
    let children = branches.iter().flat_map(|branch| &branch.children).map(|child| child.name).collect();
    waiting.extend(branches);
    Ok(children)
}

fn left_after(waiting: &[Branch], stored: u32) -> Result<usize, Malformed> {
    waiting
        .len()
        .checked_sub(stored as usize)
        .ok_or(Malformed("more branches are to be stored than were sent"))
}

fn checked<T>(nodes: impl ExactSizeIterator<Item = Result<T, Malformed>>) -> Result<Vec<T>, Malformed> {
    ensure(nodes.len() <= NODES_PER_MESSAGE, "a message has too many nodes")?;
    nodes.collect()
}
