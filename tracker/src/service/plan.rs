//! The calls by which a destination learns where its blocks are to come from.

use std::{
    sync::LazyLock,
    time::{Duration, Instant},
};

use blockferry_common::net::Access;
use blockferry_common::net::Right;
use blockferry_host::task::cores;
use blockferry_model::{
    failure::{Result, ensure, required},
    ids::{ImageId, parse_all},
    names::SiteName,
    plan::Exclusions,
};
use blockferry_proto::{GetOverlapRequest, Overlap, PlanPart, PlanRequest, plan_request};
use tokio::sync::Semaphore;

use super::{own_site::OwnSite, replies::Replies, shared::SharedCatalog};
use crate::catalog::{libraries::require, manifests::Marks, plans, plans::Subject, settling::LONGEST_WAIT};

const MAX_OVERLAPPING: usize = 2048;

/// Planning takes several times the memory of its result, and more plans at once would be no sooner done.
static PLANNING: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(2 * cores()));

#[derive(Clone)]
pub(super) struct Planning {
    pub(super) catalog: SharedCatalog,
    pub(super) default_site: SiteName,
    pub(super) own_site: OwnSite,
}

impl Planning {
    pub(super) async fn send_plan(
        self,
        access: Access,
        request: PlanRequest,
        replies: Replies<PlanPart>,
    ) -> Result<()> {
        let exclusions =
            Exclusions { unusable: parse_all(&request.unusable)?, lost: parse_all(&request.lost)? };
        let (subject, local) = match required(request.subject)? {
            plan_request::Subject::Transfer(id) => {
                require(&access, Right::Receive)?;
                (Subject::Transfer(id.parse()?), false)
            }
            plan_request::Subject::Preview(preview) => {
                let (image, route) = (preview.image.parse()?, required(preview.route)?.try_into()?);
                (Subject::Preview(image, route, self.default_site.clone()), preview.local)
            }
        };
        let marks = if request.span_names { Marks::Names } else { Marks::Seals };
        self.wait_for_manifests(&access, &subject, &[], marks).await?;
        let turn = PLANNING.acquire().await;
        let mut plan = self
            .catalog
            .run(move |catalog| match subject {
                Subject::Transfer(id) => plans::for_transfer(catalog, &access, id, &exclusions, marks),
                Subject::Preview(image, route, site) => {
                    plans::preview(catalog, &access, (image, &route), &site, local, &exclusions, marks)
                }
            })
            .await?;
        drop(turn);
        self.own_site.address_sources(&mut plan);
        let mut parts: Box<dyn Iterator<Item = PlanPart> + Send> = Box::new(PlanPart::all_of(&plan));
        for part in &mut parts {
            replies.send(part).await?;
        }
        Ok(())
    }

    pub(super) async fn overlap(&self, access: Access, request: GetOverlapRequest) -> Result<Overlap> {
        ensure(request.images.len() <= MAX_OVERLAPPING, "too many images are named")?;
        let (id, others) = (request.transfer.parse()?, parse_all::<_, Vec<_>>(&request.images)?);
        self.wait_for_manifests(&access, &Subject::Transfer(id), &others, Marks::Names).await?;
        let _turn = PLANNING.acquire().await;
        let overlap = self.catalog.run(move |catalog| plans::overlap(catalog, &access, id, &others)).await?;
        Ok(Overlap { missing: overlap.missing, shared: overlap.shared })
    }

    /// Gives the drafts that would make the answer inexact, or impossible, some time to be settled.
    async fn wait_for_manifests(
        &self,
        access: &Access,
        subject: &Subject,
        others: &[ImageId],
        marks: Marks,
    ) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < LONGEST_WAIT {
            let (access, subject, others) = (access.clone(), subject.clone(), others.to_vec());
            let awaits =
                move |catalog: &_| plans::awaits_manifests(catalog, &access, &subject, &others, marks);
            if !self.catalog.run(awaits).await? {
                break;
            }
            tokio::time::sleep(Duration::from_millis(20) + began.elapsed() / 10).await;
        }
        Ok(())
    }
}
