//! Holds a path of certificates against its authorities' revocation lists.

use rustls::pki_types::CertificateRevocationListDer;
use x509_parser::{certificate::X509Certificate, parse_x509_crl, time::ASN1Time};

use super::distrust::Distrust;

/// As with `psql`, an authority that has no current list fails the check.
pub(super) fn check(
    path: &[&X509Certificate],
    lists: &[CertificateRevocationListDer],
    now: ASN1Time,
) -> Result<(), Distrust> {
    let lists = lists.iter().flat_map(|list| parse_x509_crl(list)).map(|(_, list)| list);
    let current: Vec<_> = lists
        .filter(|list| list.last_update() <= now && list.next_update().is_none_or(|next| now <= next))
        .collect();
    // The last is trusted as it is, unless it is the server's own.
    for (height, certificate) in path.iter().enumerate().take((path.len() - 1).max(1)) {
        let issuer = path.get(height + 1).unwrap_or(certificate);
        let named = current.iter().filter(|list| list.issuer().as_raw() == certificate.issuer().as_raw());
        let signed: Vec<_> =
            named.filter(|list| list.verify_signature(issuer.public_key()).is_ok()).collect();
        if signed.is_empty() {
            return Err(Distrust::NoList(certificate.issuer().to_string()));
        }
        let mut revoked = signed.iter().flat_map(|list| list.iter_revoked_certificates());
        if revoked.any(|entry| *entry.serial() == certificate.serial) {
            return Err(Distrust::Revoked(certificate.subject().to_string()));
        }
    }
    Ok(())
}
