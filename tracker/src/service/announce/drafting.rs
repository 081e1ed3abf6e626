//! An announcement's side of a draft: agreeing to one, and taking in its spans.

use std::sync::Arc;

use blockferry_common::net::Access;
use blockferry_model::{
    block::Checksum,
    failure::{Malformed, Result, ensure, fixed},
    ids::{ImageId, LibraryId, texts},
    manifest::{Branch, Hint, Sieve},
    names::SiteName,
};
use blockferry_planner::matrix::{ImageSet, Layout};
use blockferry_proto::{
    Route,
    announce_reply::{Images, Terms, terms::Basis},
    announcement::DraftSpans,
};

use crate::{
    catalog::{images::Sent, stand_ins, stand_ins::Salt, terms},
    service::shared::SharedCatalog,
};

/// What decides where a draft may go.
#[derive(Clone)]
pub(in crate::service) struct Sites {
    pub(in crate::service) default: SiteName,
    /// The library of the site in this tracker's process.
    pub(in crate::service) built_in: Option<LibraryId>,
}

pub(super) struct Drafting {
    pub(super) salt: Salt,
    /// What the destination holds, if the sender may leave out the prefixes of blocks that are not among it.
    basis: Option<ImageSet>,
    /// It has those images, or has been given a sieve of them.
    knows_basis: bool,
    rests_on_basis: bool,
    /// The image that blocks were last borrowed from.
    lender: Option<ImageId>,
    lent: Arc<Layout>,
}

impl Drafting {
    pub(super) async fn agree(
        catalog: &SharedCatalog,
        access: Access,
        sites: Sites,
        route: Route,
    ) -> Result<Option<(Self, Terms)>> {
        let route = route.try_into()?;
        let offer = catalog
            .settled()
            .await?
            .read(move |txn| terms::offer(txn, &access, &route, &sites.default, sites.built_in));
        Ok(offer.await?.map(|offer| {
            let (basis, images) = offer.basis.map(|basis| (basis.numbers, basis.images)).unzip();
            let told = images.map(|images| {
                images.map_or(Basis::BySieve(true), |images| Basis::Images(Images { images: texts(images) }))
            });
            let drafting = Self {
                salt: Salt::random(),
                basis,
                knows_basis: matches!(told, Some(Basis::Images(_))),
                rests_on_basis: false,
                lender: None,
                lent: Arc::default(),
            };
            (drafting, Terms { basis: told })
        }))
    }

    /// Empty if there is none of at `most` so many bytes.
    pub(super) async fn sieve(&mut self, catalog: &SharedCatalog, most: u64) -> Result<Vec<u8>> {
        let Some(basis) = self.basis.clone() else { return Ok(Vec::new()) };
        let sieve = catalog.read(move |txn| terms::sieve(txn, &basis, most)).await?;
        self.knows_basis |= sieve.is_some();
        Ok(sieve.map(Sieve::into_bytes).unwrap_or_default())
    }

    /// The spans are children of these branches.
    pub(super) async fn take(
        &mut self,
        catalog: &SharedCatalog,
        branches: &[Branch],
        message: &DraftSpans,
    ) -> Result<()> {
        let (mut children, mut named) =
            ((0..).zip(branches.iter().flat_map(|branch| &branch.children)), Vec::new());
        for span in message.spans()? {
            let found = children.find(|(index, _)| *index == span.child);
            self.rests_on_basis |= span.hints.contains(&Hint::Lone);
            named.push((found.ok_or(Malformed("a span is no branch's child"))?.1.name, span));
        }
        ensure(self.knows_basis || !self.rests_on_basis, "a block of a draft has no prefix")?;
        let lender = message.lender.as_ref().map(|lender| lender.parse()).transpose()?;
        if let Some(lender) = lender.filter(|&lender| self.lender.replace(lender) != Some(lender)) {
            self.lent = catalog.read(move |txn| terms::lent(txn, lender)).await?.into();
        }
        let (salt, lent) = (self.salt, self.lent.clone());
        catalog.run(move |catalog| stand_ins::store_spans(catalog, salt, &named, &lent)).await
    }

    pub(super) fn finish(&self, checksum: &[u8]) -> Result<Sent> {
        let basis = self.basis.clone().filter(|_| self.rests_on_basis);
        Ok(Sent::Draft { salt: self.salt, checksum: Checksum(fixed(checksum)?), basis })
    }
}
