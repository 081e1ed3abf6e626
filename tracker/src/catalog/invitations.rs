//! One-time tokens. The catalog has only the hashes of their secrets.

use blockferry_model::{
    failure::{Kind, Result},
    time::Timestamp,
};

use super::{
    certificates,
    handle::Catalog,
    revocations,
    rows::{Certificate, Invited},
};

pub(crate) fn open(catalog: &Catalog, hash: [u8; 32], invited: &Invited) -> Result<()> {
    catalog.write(|txn| {
        txn.put(&hash, invited);
        Ok(())
    })
}

/// The certificate that a secret is good for. Only the very `request` that spent it can have that again.
pub(crate) fn spend(catalog: &Catalog, secret: &[u8], request: &[u8]) -> Result<Certificate> {
    let [hash, request] = [secret, request].map(|bytes| <[u8; 32]>::from(blake3::hash(bytes)));
    let refused = |why: &str| {
        Kind::Denied.because(format!("the token {why}; get another from `tracker enroll --token`"))
    };
    catalog.write(|txn| {
        let Invited { mut certificate, by, closes, spent_by } =
            txn.get(&hash)?.ok_or_else(|| refused("is not known to this tracker"))?;
        let identity = &mut certificate.identity;
        for party in by.iter().chain([&*identity]) {
            if revocations::of(txn, party)?.is_some() {
                return Err(refused(&format!("is void, since {} was revoked", party.name)));
            }
        }
        match spent_by {
            Some(first) if first == request => return Ok(certificate),
            Some(_) => {
                let (at, serial) = (identity.issued, identity.serial());
                return Err(refused(&format!("was used at {at}, for the certificate {serial}, which should be revoked if that was not you")));
            }
            None if closes.has_passed() => return Err(refused(&format!("expired at {closes}"))),
            None => {}
        }
        let (now, life) = (Timestamp::now(), identity.expires.since(identity.issued));
        (identity.issued, identity.expires) = (now, now + life);
        let certificate = certificates::enter(txn, certificate)?;
        txn.put(&hash, &Invited { certificate: certificate.clone(), by, closes, spent_by: Some(request) });
        Ok(certificate)
    })
}
