//! Keeps the tracker's view of a library true, whatever either has lost or missed.

use std::sync::Arc;

use blockferry_common::net::Pacer;
use blockferry_host::task::blocking;
use blockferry_model::{
    failure::{Kind, Result},
    holding,
    ids::{ImageId, parse_all, texts},
    time::Timestamp,
};
use blockferry_proto::{
    SyncRequest,
    status::Call,
    sync_request::{Holdings, Inventory},
};

use super::Tracker;
use crate::library::{Library, Purpose};

impl Tracker {
    /// Reports the library's holdings, announces those that the catalog lacks, and updates its tag paths.
    /// Returns the revision of the tags that it now has.
    pub(crate) async fn sync(&self, library: &Arc<Library>) -> Result<u64> {
        let shared = library.clone();
        // Held until the tracker has answered, so that it hears a library's reports in the order they were made.
        let (lock, holdings, tags) = blocking(move || -> Result<_> {
            let (lock, _settled) = (shared.lock(Purpose::Sync)?, shared.lock_shared(Purpose::Records)?);
            Ok((lock, shared.inventory()?.holdings, shared.tags()?))
        })
        .await?;
        let request = |inventory| SyncRequest {
            library: Some(library.name().into()),
            inventory: Some(inventory),
            tags: texts(&tags),
        };
        let mut reply =
            self.calls().sync(request(Inventory::Digest(holding::digest(&holdings).into()))).reply().await?;
        if !reply.in_step {
            let holdings = holdings.iter().map(|(&image, holding)| (image, holding).into()).collect();
            reply = self.calls().sync(request(Inventory::Holdings(Holdings { holdings }))).reply().await?;
        }
        let tags = reply
            .tags
            .iter()
            .map(|(name, tag)| Ok((name.parse()?, (tag.image.parse()?, Timestamp(tag.set_at)))))
            .collect::<Result<_>>()?;
        let shared = library.clone();
        let followed = blocking(move || match shared.link_tags(&tags, &lock) {
            Err(failure) if failure.kind == Kind::Denied && !shared.is_writable() => {
                shared.warn_once(format!("this library's tag paths are out of date: {failure}"));
                Ok(false)
            }
            linked => linked.map(|()| true),
        })
        .await?;

        for image in parse_all::<ImageId, Vec<_>>(&reply.unknown)? {
            let Err(failure) = self.announce(library, image, &Pacer::default()).await else { continue };
            // One image that has been removed since, or whose own files are at fault, must not keep the others out.
            let shared = library.clone();
            if !matches!(failure.kind, Kind::NotFound | Kind::Verification)
                && blocking(move || shared.record(image).is_ok() && shared.has_whole_manifest(image)).await
            {
                return Err(failure);
            }
            library.warn_once(format!("cannot announce {image}: {failure}"));
        }
        Ok(if followed { reply.tags_revision } else { 0 })
    }
}
