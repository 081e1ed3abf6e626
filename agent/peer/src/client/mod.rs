//! The tracker's service as an agent uses it: typed, and checked at the edge.

mod analysis;
mod boots;
mod deliver;
mod fleet;
mod releases;
mod tags;

use blockferry_common::net::{Channel, Dialer, Expect, MAX_MESSAGE, Meter};
use blockferry_host::queue::Turn;
use blockferry_model::{
    address::Address,
    delivery::Route,
    failure::{Failure, Result, required},
    holding::LibraryName,
    ids::{ImageId, TransferId, texts},
    image::Image,
    names::{SiteName, TagName},
    plan::{Exclusions, Overlap, Plan},
    tag::Tag,
};
use blockferry_proto::{
    self as proto, plan_request, status,
    status::{Call, failure_of},
    tracker_client::TrackerClient,
};
use futures::{StreamExt, TryStreamExt};
pub use releases::{Outset, Standing, Subject};
pub use tags::{Move, Moved};
use tonic::{Code, Response, Status, Streaming, codec::CompressionEncoding};

/// One connection to the tracker, shared by its clones.
#[derive(Clone)]
pub struct Tracker(Channel);

/// Whether the tracker knows of a use for a library's copy of an image.
pub enum Use {
    None,
    Transfer,
    /// A push is going to move this tag to it.
    Tag(TagName),
    /// A roll-out may move this tag to it, forward or back.
    Rollout(TagName),
}

impl Tracker {
    pub fn connect(dialer: &Dialer, meter: &Meter) -> Self {
        Self(dialer.connect(&Address::Tracker, Expect::Tracker, meter))
    }

    pub fn channel(&self) -> Channel {
        self.0.clone()
    }

    pub fn calls(&self) -> TrackerClient<Channel> {
        TrackerClient::new(self.channel()).max_decoding_message_size(MAX_MESSAGE)
    }

    pub async fn image(&self, reference: &str) -> Result<Image> {
        self.image_at(reference, None).await
    }

    /// A tag means what it names at that site.
    pub async fn image_at(&self, reference: &str, site: Option<&SiteName>) -> Result<Image> {
        let request =
            proto::GetImageRequest { reference: reference.into(), site: site.map(ToString::to_string) };
        self.calls().get_image(request).reply().await?.try_into()
    }

    pub async fn images(&self) -> Result<Vec<Image>> {
        collect(self.calls().list_images(proto::ListImagesRequest {}).await.map_err(failure_of)?).await
    }

    pub async fn sites(&self) -> Result<Vec<proto::SiteSummary>> {
        collect(self.calls().list_sites(proto::ListSitesRequest {}).await.map_err(failure_of)?).await
    }

    pub async fn tags(&self, name: Option<&TagName>) -> Result<Vec<Tag>> {
        self.list_tags(name, false).await
    }

    /// Each move comes with its statement and signatures, which are most of the answer's bytes. Deleted tags come too.
    pub async fn tags_with_releases(&self, name: Option<&TagName>) -> Result<Vec<Tag>> {
        self.list_tags(name, true).await
    }

    async fn list_tags(&self, name: Option<&TagName>, with_releases: bool) -> Result<Vec<Tag>> {
        let request = proto::ListTagsRequest {
            name: name.map(ToString::to_string),
            with_releases,
            with_deleted: with_releases,
        };
        collect(self.calls().list_tags(request).await.map_err(failure_of)?).await
    }

    pub async fn use_of(&self, library: &LibraryName, image: ImageId) -> Result<Use> {
        let request = proto::IsLeasedRequest { library: Some(library.into()), image: image.to_string() };
        let reply = self.calls().is_leased(request).reply().await?;
        Ok(match reply.awaited_by {
            Some(tag) if reply.by_rollout => Use::Rollout(tag.parse()?),
            Some(tag) => Use::Tag(tag.parse()?),
            None if reply.leased => Use::Transfer,
            None => Use::None,
        })
    }

    /// The engine checks it.
    pub(crate) async fn plan(
        &self,
        transfer: TransferId,
        exclusions: &Exclusions,
        turn: &mut Turn<'_>,
    ) -> Result<Plan> {
        self.fetch_plan(plan_request::Subject::Transfer(transfer.to_string()), exclusions, Some(turn)).await
    }

    /// A tracker of the first release does not know this call.
    pub(crate) async fn overlap(&self, transfer: TransferId, others: &[ImageId]) -> Result<Overlap> {
        let request = proto::GetOverlapRequest { transfer: transfer.to_string(), images: texts(others) };
        let proto::Overlap { missing, shared } = self.calls().get_overlap(request).reply().await?;
        Ok(Overlap { missing, shared })
    }

    /// The depots that stand in for live sources. They may hold passwords. An earlier release has none.
    pub async fn depots(&self) -> Result<Vec<String>> {
        match self.calls().get_depots(proto::GetDepotsRequest {}).await {
            Err(status) if status.code() == Code::Unimplemented => Ok(Vec::new()),
            answer => Ok(answer.map_err(failure_of)?.into_inner().depots),
        }
    }

    /// A plan that moves nothing. A `local` one names no sources for what is missing.
    pub async fn preview(
        &self,
        image: ImageId,
        route: &Route,
        local: bool,
        exclusions: &Exclusions,
    ) -> Result<Plan> {
        let preview = plan_request::Preview { image: image.to_string(), route: Some(route.into()), local };
        let plan = self.fetch_plan(plan_request::Subject::Preview(preview), exclusions, None).await?;
        Ok(plan.check().map(|()| plan)?)
    }

    async fn fetch_plan(
        &self,
        subject: plan_request::Subject,
        exclusions: &Exclusions,
        mut turn: Option<&mut Turn<'_>>,
    ) -> Result<Plan> {
        let request = proto::PlanRequest {
            subject: Some(subject),
            unusable: texts(&exclusions.unusable),
            lost: texts(&exclusions.lost),
            span_names: true,
        };
        let mut parts =
            self.calls().accept_compressed(CompressionEncoding::Zstd).plan(request).reply().await?;
        let mut plan = required(status::next(&mut parts).await?)?.begin()?;
        while let Some(part) = status::next(&mut parts).await? {
            part.append_to(&mut plan)?;
            if let Some(turn) = &mut turn {
                turn.grow_to(plan.weight()).await;
            }
        }
        Ok(plan)
    }
}

/// A call that the tracker does not know is explained by the feature that it lacks.
fn needing(feature: &'static str) -> impl Fn(Status) -> Failure {
    move |status| {
        let lacks = proto::hello::heard(status.metadata()).meet([feature], "the tracker").err();
        lacks.filter(|_| status.code() == Code::Unimplemented).unwrap_or_else(|| failure_of(status))
    }
}

/// Reads a stream to its end, checking each message.
pub async fn collect<M, T: TryFrom<M>>(answer: Response<Streaming<M>>) -> Result<Vec<T>>
where
    Failure: From<T::Error>,
{
    answer.into_inner().map(|message| Ok(T::try_from(message.map_err(failure_of)?)?)).try_collect().await
}
