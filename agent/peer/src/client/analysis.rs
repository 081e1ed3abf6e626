//! The tracker's analyses.

use blockferry_common::net::{Channel, MAX_MESSAGE};
use blockferry_model::{
    capacity::Capacity,
    failure::{Kind, Result},
    ids::ImageId,
    names::SiteName,
};
use blockferry_proto::{PlaceRequest, Placement, analysis_client::AnalysisClient, status::Call};

use super::Tracker;

/// An error explains this many of the sites that were ruled out.
const EXPLAINED: usize = 5;

impl Tracker {
    pub fn analysis(&self) -> AnalysisClient<Channel> {
        AnalysisClient::new(self.channel()).max_decoding_message_size(MAX_MESSAGE)
    }

    pub async fn place(&self, image: &str, needs: Capacity) -> Result<Placement> {
        self.analysis().place(PlaceRequest { image: image.into(), needs: Some(needs.into()) }).reply().await
    }

    /// Of the sites that meet `needs`, the one that lacks the least of the image.
    pub async fn best_site(&self, image: ImageId, needs: Capacity) -> Result<SiteName> {
        let Placement { sites, mut ruled_out, .. } = self.place(&image.to_string(), needs).await?;
        if let Some(best) = sites.first() {
            return best.site.parse();
        }
        ruled_out.sort_by_key(|site| site.free.is_none());
        let why: Vec<_> = ruled_out
            .iter()
            .take(EXPLAINED)
            .map(|site| format!("{}: {}", site.site, site.reasons.join(", ")))
            .collect();
        Err(Kind::Unreachable
            .because(format!("no site can take it ({}); `tracker place` shows them all", why.join("; "))))
    }
}
