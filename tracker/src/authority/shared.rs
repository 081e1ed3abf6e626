//! Trackers that share a database share an authority through it. Each keeps a copy in its own directory.

use std::path::Path;

use blockferry_model::failure::{Kind, Result};
use x509_parser::pem::parse_x509_pem;

use super::{Authority, MADE_HERE, OwnAuthority, Register, generate, unusable};
use crate::catalog::{Catalog, authority, revocations, rows::SharedAuthority};

impl Authority {
    /// The catalog's authority. If it has none, it gets this directory's, the operator's or a new one.
    pub(crate) fn shared(data: &Path, own: &OwnAuthority, catalog: &Catalog) -> Result<Self> {
        if let Some(ours) = if own.is_given() { Some(Self::open(data, own)?) } else { Self::existing(data)? }
        {
            return ours.share(catalog).map(|()| ours);
        }
        let (certificate, key) = generate().map_err(unusable)?;
        let agreed = authority::agree(catalog, &SharedAuthority { certificate, key: Some(key) })?;
        Self::adopt(data, agreed)?.ok_or_else(|| {
            Kind::Usage.because("the database's trackers use an authority of your own; give its --ca-cert and --ca-key here too")
        })
    }

    /// Makes this the catalog's authority, and fails if that is another.
    pub(crate) fn share(&self, catalog: &Catalog) -> Result<()> {
        let key = self.is_made_here().then(|| self.issuer.key().serialize_pem());
        let agreed =
            authority::agree(catalog, &SharedAuthority { certificate: self.certificate.clone(), key })?;
        if agreed.certificate != self.certificate {
            return Err(Kind::Conflict.because(format!(
                "{} holds another authority than the database's trackers use; move it away to take theirs",
                self.directory.display()
            )));
        }
        self.noted(Register::Enrolled)?
            .iter()
            .try_for_each(|(name, at)| authority::enroll(catalog, name, *at))
    }

    /// Gives the catalog and this directory each other's revocations, so that neither's loss undoes one.
    pub(crate) fn share_revocations(&self, catalog: &Catalog) -> Result<()> {
        let (noted, stored) = (self.noted(Register::Revoked)?, revocations::all(catalog)?);
        for (name, at) in noted.iter().filter(|(name, at)| stored.get(name) < Some(at)) {
            revocations::revoke(catalog, name, *at)?;
        }
        let mut unnoted = stored.iter().filter(|(name, at)| noted.get(name) < Some(at));
        unnoted.try_for_each(|(name, at)| self.note(Register::Revoked, name, *at))
    }

    /// Copies a catalog's authority into a data directory, if the catalog has its key.
    pub(crate) fn adopt(data: &Path, shared: SharedAuthority) -> Result<Option<Self>> {
        shared.key.map(|key| Self::install(data, Some((shared.certificate, key)))).transpose()
    }

    fn is_made_here(&self) -> bool {
        let Ok((_, pem)) = parse_x509_pem(self.certificate.as_bytes()) else { return false };
        pem.parse_x509().is_ok_and(|x509| {
            x509.subject()
                .iter_common_name()
                .any(|name| name.as_str().is_ok_and(|name| name.starts_with(MADE_HERE)))
        })
    }
}
