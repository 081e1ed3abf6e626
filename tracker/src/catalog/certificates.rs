//! The certificates that have been issued or shown, and their renewals.

use std::time::Duration;

use blockferry_common::net::{Access, Identity};
use blockferry_model::{
    failure::{Kind, Result},
    tag::Origin,
    time::Timestamp,
};

use super::{
    authority,
    handle::Catalog,
    revocations,
    rows::{Certificate, Invited},
    transaction::Transaction,
};

/// How long a certificate is listed after its end. A pipeline's are many, and go sooner.
const KEPT_FOR: Duration = Duration::from_secs(30 * 24 * 60 * 60);
const JOBS_KEPT_FOR: Duration = Duration::from_secs(60 * 60);

impl Certificate {
    /// One that is `renewable` gets the same life each time.
    pub(crate) fn new(identity: Identity, renewable: bool) -> Self {
        let life = identity.expires.since(identity.issued).as_millis() as u64;
        Self { identity, renewal: renewable.then_some(life), origin: None }
    }

    fn is_stale(&self) -> bool {
        (self.identity.expires + if self.origin.is_some() { JOBS_KEPT_FOR } else { KEPT_FOR }).has_passed()
    }
}

/// Adds to what is known of a certificate.
pub(crate) fn note(catalog: &Catalog, certificate: &Certificate) -> Result<()> {
    catalog.write(|txn| {
        let serial = certificate.identity.serial();
        let known = txn.get::<Certificate>(&serial)?;
        let mut merged = known.clone().unwrap_or_else(|| certificate.clone());
        merged.identity.expires = merged.identity.expires.max(certificate.identity.expires);
        merged.renewal = merged.renewal.or(certificate.renewal);
        if known.as_ref() != Some(&merged) && !merged.is_stale() {
            txn.put(&serial, &merged);
        }
        Ok(())
    })
}

/// Enters one that is about to be signed, with a serial that no other has.
pub(super) fn enter(txn: &mut Transaction, mut certificate: Certificate) -> Result<Certificate> {
    while txn.get::<Certificate>(&certificate.identity.serial())?.is_some() {
        certificate.identity.issued.0 -= 1;
    }
    txn.put(&certificate.identity.serial(), &certificate);
    authority::note_enrollment(txn, &certificate.identity.name, certificate.identity.issued)?;
    Ok(certificate)
}

/// The identity for a pipeline's job. If the job has `shown` one on the same terms, that is extended.
pub(crate) fn for_job(
    catalog: &Catalog,
    identity: &Identity,
    origin: &Origin,
    shown: Option<&Identity>,
) -> Result<Identity> {
    catalog.write(|txn| {
        let new = Certificate { identity: identity.clone(), renewal: None, origin: Some(origin.clone()) };
        if let Some(shown) = shown
            && let extended = (Identity { issued: shown.issued, ..identity.clone() })
            && extended.serial() == shown.serial()
            && txn.get::<Certificate>(&shown.serial())?.is_some_and(|known| known.origin == new.origin)
        {
            txn.put(&shown.serial(), &Certificate { identity: extended.clone(), ..new });
            return Ok(extended);
        }
        Ok(enter(txn, new)?.identity)
    })
}

/// The identity that renews this one. None while it has over two thirds of its life left.
pub(crate) fn renew(catalog: &Catalog, shown: &Identity) -> Result<Option<Identity>> {
    catalog.write(|txn| {
        let known = txn.get::<Certificate>(&shown.serial())?;
        let Some((life, mut certificate)) =
            known.and_then(|known| Some((Duration::from_millis(known.renewal?), known)))
        else {
            let Identity { name, expires, .. } = shown;
            return Err(Kind::Denied.because(format!(
                "the credentials of {name} are not renewable, and end at {expires}; enroll again"
            )));
        };
        if shown.expires > Timestamp::now() + life / 3 * 2 {
            return Ok(None);
        }
        certificate.identity.expires = Timestamp::now() + life;
        txn.put(&shown.serial(), &certificate);
        Ok(Some(certificate.identity))
    })
}

pub(super) fn origin(txn: &mut Transaction, access: &Access) -> Result<Option<Origin>> {
    let Some(identity) = access else { return Ok(None) };
    Ok(txn.get::<Certificate>(&identity.serial())?.and_then(|certificate| certificate.origin))
}

/// Each with when it was revoked, if it was.
pub(crate) fn all(txn: &mut Transaction) -> Result<Vec<(Certificate, Option<Timestamp>)>> {
    let mut all = Vec::from_iter(txn.all::<Certificate>()?.into_iter().map(|(_, certificate)| certificate));
    all.sort_by_key(|Certificate { identity, .. }| (identity.name.clone(), identity.issued));
    all.into_iter().map(|each| revocations::of(txn, &each.identity).map(|revoked| (each, revoked))).collect()
}

/// Forgets certificates and invitations that ended long ago.
pub(crate) fn forget(catalog: &Catalog) -> Result<()> {
    catalog.write(|txn| {
        for (serial, _) in txn.all::<Certificate>()?.iter().filter(|(_, certificate)| certificate.is_stale())
        {
            txn.delete::<Certificate>(serial);
        }
        for (hash, _) in
            txn.all::<Invited>()?.iter().filter(|(_, invited)| (invited.closes + KEPT_FOR).has_passed())
        {
            txn.delete::<Invited>(hash);
        }
        Ok(())
    })
}
