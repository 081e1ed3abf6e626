//! Asks the tracker about releases. Nothing that it says is believed until a signature bears it out.

use blockferry_model::{
    failure::{Result, fixed},
    hello::RELEASES,
    ids::ImageId,
    manifest::Seal,
    names::{SiteName, TagName},
    release::Release,
};
use blockferry_proto::{self as proto, DraftReleaseRequest, GetReleasesRequest, status::failure_of};
use tonic::Code;

use super::{Tracker, needing};

/// Where a tag's next release begins.
#[derive(Clone)]
pub struct Outset {
    /// The least that its number may be.
    pub number: u64,
    pub current: Option<Release>,
}

/// The image that it is to name.
pub struct Subject {
    pub seal: Seal,
    pub size: u64,
    /// For a rollback, the tag's latest release of that image.
    pub earlier: Option<Release>,
}

/// The releases that name an image.
#[derive(Default)]
pub struct Standing {
    pub current: Vec<Release>,
    /// Those that running pushes will make current.
    pub pending: Vec<Release>,
}

impl Tracker {
    pub async fn outset(&self, tag: &TagName) -> Result<Outset> {
        let request = DraftReleaseRequest {
            tag: tag.to_string(),
            image: None,
            without_image: true,
            ..Default::default()
        };
        let draft = self.calls().draft_release(request).await.map_err(needing(RELEASES))?.into_inner();
        Ok(Outset { number: draft.number, current: readable(draft.current) })
    }

    /// For a signer that does not have the image. With none given, it is for a rollback, at that site if there is one.
    pub async fn outset_with(
        &self,
        tag: &TagName,
        image: Option<ImageId>,
        site: Option<&SiteName>,
        with_earlier: bool,
    ) -> Result<(Outset, Subject)> {
        let request = DraftReleaseRequest {
            tag: tag.to_string(),
            image: image.map(|image| image.to_string()),
            without_image: false,
            site: site.map(ToString::to_string),
            with_earlier,
        };
        let draft = self.calls().draft_release(request).await.map_err(needing(RELEASES))?.into_inner();
        let subject =
            Subject { seal: Seal(fixed(&draft.seal)?), size: draft.size, earlier: readable(draft.earlier) };
        Ok((Outset { number: draft.number, current: readable(draft.current) }, subject))
    }

    /// None from a tracker that keeps no releases.
    pub async fn releases(&self, image: ImageId) -> Result<Option<Standing>> {
        let all = |releases: Vec<_>| releases.into_iter().map(Some).filter_map(readable).collect();
        match self.calls().get_releases(GetReleasesRequest { image: image.to_string() }).await {
            Err(status) if status.code() == Code::Unimplemented => Ok(None),
            answer => {
                let proto::Releases { current, pending } = answer.map_err(failure_of)?.into_inner();
                Ok(Some(Standing { current: all(current), pending: all(pending) }))
            }
        }
    }
}

/// One that cannot be read counts as none.
fn readable(release: Option<proto::Release>) -> Option<Release> {
    release?.try_into().ok()
}
