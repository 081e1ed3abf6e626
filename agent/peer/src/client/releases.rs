//! Asks the tracker about releases. Nothing that it says is believed until a signature bears it out.

use blockferry_model::{
    failure::{Failure, Result, fixed},
    hello::RELEASES,
    ids::ImageId,
    manifest::Seal,
    names::TagName,
    release::Release,
};
use blockferry_proto::{self as proto, DraftReleaseRequest, GetReleasesRequest, hello, status::failure_of};
use tonic::{Code, Status};

use super::Tracker;

/// What a signer needs to write a tag's next release.
pub struct Outset {
    pub seal: Seal,
    pub size: u64,
    /// The least that its number may be.
    pub number: u64,
    pub current: Option<Release>,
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
    /// With no image, it is for a rollback.
    pub async fn outset(&self, tag: &TagName, image: Option<ImageId>) -> Result<Outset> {
        let request =
            DraftReleaseRequest { tag: tag.to_string(), image: image.map(|image| image.to_string()) };
        let draft = self.calls().draft_release(request).await.map_err(explain)?.into_inner();
        let [current, earlier] = [draft.current, draft.earlier].map(|release| release?.try_into().ok());
        Ok(Outset {
            seal: Seal(fixed(&draft.seal)?),
            size: draft.size,
            number: draft.number,
            current,
            earlier,
        })
    }

    /// None from a tracker that keeps no releases.
    pub async fn releases(&self, image: ImageId) -> Result<Option<Standing>> {
        let readable = |releases: Vec<proto::Release>| {
            releases.into_iter().filter_map(|each| each.try_into().ok()).collect()
        };
        match self.calls().get_releases(GetReleasesRequest { image: image.to_string() }).await {
            Err(status) if status.code() == Code::Unimplemented => Ok(None),
            answer => {
                let proto::Releases { current, pending } = answer.map_err(failure_of)?.into_inner();
                Ok(Some(Standing { current: readable(current), pending: readable(pending) }))
            }
        }
    }
}

fn explain(status: Status) -> Failure {
    let lacks = hello::heard(status.metadata()).meet([RELEASES], "the tracker").err();
    lacks.filter(|_| status.code() == Code::Unimplemented).unwrap_or_else(|| failure_of(status))
}
