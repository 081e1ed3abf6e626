//! Has the library judge what the tracker offers for an image.

use blockferry_host::task::Blocking;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::printable,
    release::Release,
};

use super::Registrar;
use crate::client::Standing;

impl Registrar {
    /// The releases that the tracker has of an image, if this library checks any.
    pub async fn offered(&self, image: ImageId) -> Result<Option<Vec<Release>>> {
        if self.releases.blocking(|releases| releases.policy()).await?.is_none() {
            return Ok(None);
        }
        let site = &self.name().site;
        let none_kept = || {
            Kind::Denied.because(format!(
                "{site} takes only signed releases, and its tracker keeps none; upgrade the tracker"
            ))
        };
        let Standing { current, pending } = self.tracker.releases(image).await?.ok_or_else(none_kept)?;
        Ok(Some([pending, current].concat()))
    }

    /// Where releases are checked, the tracker is not believed about what a reference means. So one that is no uuid
    /// must be the tag of a release of the image.
    pub async fn vouch_for(&self, reference: &str, image: ImageId) -> Result<()> {
        let is_prefix =
            reference.len() >= ImageId::SHORT && image.to_string().starts_with(&reference.to_lowercase());
        if is_prefix || reference.parse() == Ok(image) {
            return Ok(());
        }
        let Some(mut offered) = self.offered(image).await? else { return Ok(()) };
        offered.retain(|release| release.statement.tag.as_str() == reference);
        if offered.is_empty() {
            let (site, reference) = (&self.name().site, printable(reference));
            return Err(Kind::Denied.because(format!(
                "{site} takes only signed releases, and {reference} is no tag that has one for {image}; give a signed tag, or a uuid"
            )));
        }
        self.admit(image, Some(offered)).await
    }

    /// Fails unless one of these lets the image in now. Where no releases are checked, none are offered.
    pub async fn admit(&self, image: ImageId, offered: Option<Vec<Release>>) -> Result<()> {
        let Some(offered) = offered else { return Ok(()) };
        self.releases.blocking(move |releases| releases.admit(image, &offered)).await
    }
}
