//! The calls about roll-outs, and about sites that are looked after from elsewhere.

use blockferry_model::{
    chore::{Chore, Outcome},
    failure::{Result, required},
    hello::FLEET,
    ids::ImageId,
    names::{SiteName, TagName},
    report::UnfinishedHook,
};
use blockferry_proto::{
    self as proto, NamedImage, Posting, Rollout, SiteHook, StartRolloutRequest, SteerRolloutRequest,
    status::{Call, failure_of},
};
use tonic::Code;

use super::{Tracker, collect, needing};

impl Tracker {
    pub async fn start_rollout(&self, request: StartRolloutRequest) -> Result<Rollout> {
        Ok(self.calls().start_rollout(request).await.map_err(needing(FLEET))?.into_inner())
    }

    pub async fn steer_rollout(&self, request: SteerRolloutRequest) -> Result<Rollout> {
        self.calls().steer_rollout(request).reply().await
    }

    /// The tag's latest.
    pub async fn rollout(&self, tag: &TagName) -> Result<Rollout> {
        let request = proto::GetRolloutRequest { tag: tag.to_string() };
        Ok(self.calls().get_rollout(request).await.map_err(needing(FLEET))?.into_inner())
    }

    /// Gives what it named.
    pub async fn delete_tag(&self, tag: &TagName, by: String) -> Result<NamedImage> {
        let request = proto::DeleteTagRequest { tag: tag.to_string(), by };
        Ok(self.calls().delete_tag(request).await.map_err(needing(FLEET))?.into_inner())
    }

    pub async fn postings(&self, tag: Option<&TagName>) -> Result<Vec<Posting>> {
        let request = proto::GetFleetRequest { tag: tag.map(ToString::to_string) };
        collect(self.calls().get_fleet(request).await.map_err(needing(FLEET))?).await
    }

    /// Those that are running for the image, or have failed. A tracker of the first release knows of none.
    pub async fn hooks(&self, image: ImageId) -> Result<Vec<(SiteName, UnfinishedHook)>> {
        let hooks: Vec<SiteHook> =
            match self.calls().list_hooks(proto::ListHooksRequest { image: image.to_string() }).await {
                Err(status) if status.code() == Code::Unimplemented => Vec::new(),
                answer => collect(answer.map_err(failure_of)?).await?,
            };
        hooks
            .into_iter()
            .map(|SiteHook { site, hook }| Ok((site.parse()?, required(hook)?.try_into()?)))
            .collect()
    }

    pub async fn ask_site(&self, site: &SiteName, chore: Chore) -> Result<Outcome> {
        let request = proto::AskSiteRequest { site: site.to_string(), chore: Some(chore.into()) };
        self.calls().ask_site(request).await.map_err(needing(FLEET))?.into_inner().try_into()
    }

    pub async fn report_chore(&self, id: uuid::Uuid, outcome: Outcome) -> Result<()> {
        let request = proto::ReportChoreRequest { id: id.to_string(), outcome: Some(outcome.into()) };
        self.calls().report_chore(request).reply().await.map(drop)
    }

    /// Gives the images of which it has the only copy.
    pub async fn retire(&self, site: &SiteName, dry_run: bool) -> Result<Vec<NamedImage>> {
        let request = proto::RetireSiteRequest { site: site.to_string(), dry_run };
        Ok(self.calls().retire_site(request).await.map_err(needing(FLEET))?.into_inner().only_copies)
    }
}
