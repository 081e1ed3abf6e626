//! Takes in an announcement, in bounded memory however large the image.

mod drafting;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Malformed, Result, ensure, required},
    manifest::{Branch, MAX_HEIGHT, NodeName, Root, SpanNode},
};
use blockferry_proto::{
    AnnounceReply, Announcement,
    announce_reply::Terms,
    announcement::{self, Step},
    status,
};
use drafting::Drafting;
pub(super) use drafting::Sites;
use tonic::Streaming;
use uuid::Uuid;

use super::{
    gate::{Gate, caller},
    replies::{Replies, gone},
    shared::SharedCatalog,
};
use crate::catalog::{
    holdings,
    holdings::Opening,
    images::{Sent, Wanting},
    manifests, reclaim, stand_ins,
};

const NODES_PER_MESSAGE: usize = 1024;
const MOST_WAITING: usize = NODES_PER_MESSAGE * MAX_HEIGHT as usize;
const RENEW_EVERY: Duration = Duration::from_secs(10);
/// Enough for the largest step that an agent sends, at 64 kbit/s.
const LONGEST_STEP: Duration = Duration::from_secs(6 * 60);
const UNAGREED: Malformed = Malformed("the tracker has agreed to no draft");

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
    drafting: Option<Drafting>,
    /// Until the first reply has taken them.
    terms: Option<Terms>,
}

pub(super) async fn take_announcement(
    catalog: SharedCatalog,
    gate: Gate,
    sites: Sites,
    access: Access,
    steps: Streaming<Announcement>,
    replies: Replies<AnnounceReply>,
) -> Result<()> {
    let (lease, (opening, renewed, waiting, ahead, drafting, terms)) = (Uuid::new_v4(), Default::default());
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
        drafting,
        terms,
    };
    let taken = intake.run(sites, steps).await;
    if intake.renewed.is_some() {
        catalog.run(move |catalog| reclaim::lease_nodes(catalog, lease, false)).await?;
    }
    let done = taken?;
    replies.send(AnnounceReply { done, refused: !done, ..AnnounceReply::default() }).await
}

impl Intake<'_> {
    /// Ends once the catalog has the image, or with false if it takes no draft of it.
    async fn run(&mut self, sites: Sites, mut steps: Streaming<Announcement>) -> Result<bool> {
        let mut on_first_step = Some(sites);
        loop {
            let Announcement { step, draft_for } = self.next(&mut steps).await?;
            let step = required(step)?;
            self.gate.check_standing(&self.access).await?;
            if let Some((sites, route)) = on_first_step.take().zip(draft_for) {
                (self.drafting, self.terms) =
                    Drafting::agree(&self.catalog, self.access.clone(), sites, route).await?.unzip();
            }
            if !matches!(step, Step::Opening(_)) {
                self.renew_lease().await?;
            }
            match step {
                Step::Opening(message) => {
                    ensure(self.opening.is_none(), "an announcement has two openings")?;
                    self.opening = Some(opened(&self.access, message)?.into());
                    match self.hold(Sent::Nothing { may_draft: self.drafting.is_some() }).await? {
                        None => return Ok(true),
                        Some(Wanting::InFull) => return Ok(false),
                        Some(Wanting::Nodes) => self.reply(Vec::new()).await?,
                    }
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
                Step::DraftSpans(message) => {
                    let branches = match message.newest {
                        Some(count) => &self.waiting[left_after(&self.waiting, count)?..],
                        None => &self.ahead[..],
                    };
                    self.drafting.as_mut().ok_or(UNAGREED)?.take(&self.catalog, branches, &message).await?;
                }
                Step::Sieve(most) => {
                    let sieve = self.drafting.as_mut().ok_or(UNAGREED)?.sieve(&self.catalog, most).await?;
                    self.replies.send(AnnounceReply { sieve, ..AnnounceReply::default() }).await?;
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
                Step::Close(_) => return self.close(Sent::Manifest).await,
                Step::CloseDraft(checksum) => {
                    return self.close(self.drafting.as_ref().ok_or(UNAGREED)?.finish(&checksum)?).await;
                }
            }
        }
    }

    /// Keeps the lease meanwhile, since a large step takes minutes on a slow link.
    async fn next(&mut self, steps: &mut Streaming<Announcement>) -> Result<Announcement> {
        let began = Instant::now();
        loop {
            match tokio::time::timeout(RENEW_EVERY, status::next(steps)).await {
                Ok(message) => return message?.ok_or_else(gone),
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

    async fn reply(&mut self, lacking: Vec<bool>) -> Result<()> {
        self.replies
            .send(AnnounceReply { lacking, terms: self.terms.take(), ..AnnounceReply::default() })
            .await
    }

    async fn answer(&mut self, names: Vec<NodeName>) -> Result<()> {
        let salt = self.drafting.as_ref().map(|drafting| drafting.salt);
        let lacking = self.catalog.run(move |catalog| match salt {
            Some(salt) => stand_ins::lacking(catalog, salt, &names),
            None => manifests::lacking(catalog, &names),
        });
        let lacking = lacking.await?;
        self.reply(lacking).await
    }

    async fn store(&self, branches: Vec<Branch>) -> Result<()> {
        let salt = self.drafting.as_ref().map(|drafting| drafting.salt);
        let stored = self.catalog.run(move |catalog| match salt {
            Some(salt) => stand_ins::store_branches(catalog, salt, &branches),
            None => manifests::store_branches(catalog, &branches),
        });
        stored.await
    }

    async fn hold(&self, sent: Sent) -> Result<Option<Wanting>> {
        let opening = self.opening.clone().ok_or(Malformed("an announcement has no opening"))?;
        self.catalog.run(move |catalog| holdings::hold(catalog, &opening, &sent)).await
    }

    async fn close(&self, sent: Sent) -> Result<bool> {
        let is_held = self.hold(sent).await?.is_none();
        if let Some(opening) = self.opening.as_ref().filter(|_| is_held) {
            tracing::info!(image = %opening.root.image(), site = %opening.library.site, by = caller(&self.access), "added");
        }
        Ok(is_held)
    }
}

fn opened(access: &Access, message: announcement::Opening) -> Result<Opening> {
    let (image, holding) = required(message.holding)?.try_into()?;
    let root: Root = required(message.root)?.try_into()?;
    ensure(root.image() == image, "a manifest does not give its image's uuid")?;
    let (library, description) =
        (required(message.library)?.try_into()?, message.description.unwrap_or_default().try_into()?);
    Ok(Opening { access: access.clone(), library, root, holding, description })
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
