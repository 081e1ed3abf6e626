//! The tracker's word that two agents may exchange blocks.

use std::{collections::BTreeSet, time::Duration};

use blockferry_common::net::Identity;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::{ImageId, LibraryId, parse_all},
};
use blockferry_proto::{self as proto, CheckGrantRequest, status::Call};

use super::LinkName;
use crate::client::Tracker;

/// How long a revocation can take to cut a running link.
const ASK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub(crate) struct Grant {
    /// The images that the source may read from.
    pub(crate) images: BTreeSet<ImageId>,
    /// The sites that may stand in for either end.
    pub(crate) relays: Vec<LibraryId>,
    /// The source is itself still being brought the image.
    pub(crate) source_awaits_image: bool,
    /// Other sites may ask the destination for the image before it has that.
    pub(crate) destination_forwards: bool,
    tracker: Tracker,
    request: CheckGrantRequest,
}

impl Grant {
    pub(crate) async fn ask(
        tracker: &Tracker,
        link: LinkName,
        as_source: bool,
        peer: Option<Identity>,
    ) -> Result<Self> {
        let request = CheckGrantRequest {
            transfer: link.transfer.to_string(),
            source: link.source.to_string(),
            destination: link.destination.to_string(),
            caller_is_source: as_source,
            peer: peer.map(|identity| identity.to_string()),
        };
        let proto::Grant { images, relays, source_awaits_image, destination_forwards } =
            tracker.calls().check_grant(request.clone()).reply().await?;
        Ok(Self {
            images: parse_all(&images)?,
            relays: parse_all(&relays)?,
            source_awaits_image,
            destination_forwards,
            tracker: tracker.clone(),
            request,
        })
    }

    /// Whether the tracker has given up bringing the source the image, or is done with that.
    pub(crate) async fn source_awaits_no_more(&self) -> bool {
        self.tracker
            .calls()
            .check_grant(self.request.clone())
            .reply()
            .await
            .is_ok_and(|grant| !grant.source_awaits_image)
    }

    /// Resolves when the tracker takes the grant back. A tracker that cannot be reached takes nothing back.
    pub(crate) async fn withdrawn(&self) -> Failure {
        loop {
            tokio::time::sleep(ASK_EVERY).await;
            match self.tracker.calls().check_grant(self.request.clone()).reply().await {
                Err(failure) if matches!(failure.kind, Kind::Denied | Kind::Conflict) => return failure,
                _ => {}
            }
        }
    }
}
