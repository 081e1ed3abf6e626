//! An announcement's side of a draft: agreeing to one, and taking in its spans.

use blockferry_model::{
    block::Checksum,
    failure::{Malformed, Result, ensure, fixed},
    ids::{LibraryId, texts},
    manifest::Branch,
    names::SiteName,
};
use blockferry_planner::matrix::ImageSet;
use blockferry_proto::{Route, announce_reply::Terms, announcement::DraftSpans};

use crate::{
    catalog::{images::Sent, libraries::Access, stand_ins, stand_ins::Salt, terms},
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
    basis: Option<ImageSet>,
    /// Some block has come without a prefix.
    rests_on_basis: bool,
}

impl Drafting {
    pub(super) async fn agree(
        catalog: &SharedCatalog,
        access: Access,
        sites: Sites,
        route: Route,
    ) -> Result<Option<(Self, Terms)>> {
        let route = route.try_into()?;
        let offer =
            catalog.read(move |txn| terms::offer(txn, &access, &route, &sites.default, sites.built_in));
        Ok(offer.await?.map(|offer| {
            let (basis, images) = offer.basis.map(|basis| (basis.numbers, texts(basis.images))).unzip();
            let terms = Terms { prefixes_optional: basis.is_some(), images: images.unwrap_or_default() };
            (Self { salt: Salt::random(), basis, rests_on_basis: false }, terms)
        }))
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
            self.rests_on_basis |= span.prefixes.contains(&None);
            named.push((found.ok_or(Malformed("a span is no branch's child"))?.1.name, span));
        }
        ensure(self.basis.is_some() || !self.rests_on_basis, "a block of a draft has no prefix")?;
        let salt = self.salt;
        catalog.run(move |catalog| stand_ins::store_spans(catalog, salt, &named)).await
    }

    pub(super) fn finish(&self, checksum: &[u8]) -> Result<Sent> {
        let basis = self.basis.clone().filter(|_| self.rests_on_basis);
        Ok(Sent::Draft { salt: self.salt, checksum: Checksum(fixed(checksum)?), basis })
    }
}
