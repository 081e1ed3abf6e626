//! Finds the authorities that lead from the server's certificate to one that is trusted.

use blockferry_model::time::Timestamp;
use x509_parser::{
    certificate::X509Certificate,
    extensions::ParsedExtension,
    oid_registry::{OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA},
    time::ASN1Time,
    x509::X509Version,
};

use super::distrust::Distrust;

const LONGEST: usize = 8;

/// Each certificate of the path is signed by the next, and the last is trusted.
pub(super) fn find<'a>(
    server: &'a X509Certificate<'a>,
    offered: &'a [X509Certificate<'a>],
    trusted: &'a [X509Certificate<'a>],
    now: ASN1Time,
) -> Result<Vec<&'a X509Certificate<'a>>, Distrust> {
    if !server.validity().is_valid_at(now) {
        let [from, until, now] = [server.validity().not_before, server.validity().not_after, now]
            .map(|time| Timestamp(time.timestamp().max(0).unsigned_abs() * 1000));
        return Err(Distrust::Untimely { subject: server.subject().to_string(), from, until, now });
    }
    let mut path = vec![server];
    while path.len() < LONGEST {
        // Version 1 cannot say that it is an authority, so only a trusted one may be.
        let roots = trusted.iter().filter(|root| root.is_ca() || root.version() == X509Version::V1);
        let mut authorities = roots.chain(offered.iter().filter(|each| each.is_ca()));
        let fits = |issuer: &&X509Certificate| {
            !path.iter().any(|used| used.as_raw() == issuer.as_raw())
                && issuer.validity().is_valid_at(now)
                && has_signed(issuer, path[path.len() - 1])
        };
        let Some(issuer) = authorities.find(fits) else { break };
        path.push(issuer);
    }
    let last = path.iter().rposition(|each| trusted.iter().any(|root| root.as_raw() == each.as_raw()));
    path.truncate(last.ok_or(Distrust::UnknownIssuer)? + 1);
    match path.iter().enumerate().find(|(height, each)| !may_stand_at(*height, each)) {
        Some((_, unfit)) => Err(Distrust::Restricted(unfit.subject().to_string())),
        None => Ok(path),
    }
}

fn has_signed(issuer: &X509Certificate, certificate: &X509Certificate) -> bool {
    let forgeable =
        [OID_PKCS1_SHA1WITHRSA, OID_SHA1_WITH_RSA].contains(&certificate.signature_algorithm.algorithm);
    issuer.subject().as_raw() == certificate.issuer().as_raw()
        && !forgeable
        && certificate.verify_signature(Some(issuer.public_key())).is_ok()
}

/// Whether its extensions allow it so many steps above the server's own.
fn may_stand_at(height: usize, certificate: &X509Certificate) -> bool {
    certificate.extensions().iter().all(|extension| match extension.parsed_extension() {
        ParsedExtension::BasicConstraints(constraints) => {
            constraints.path_len_constraint.is_none_or(|between| height <= between as usize + 1)
        }
        ParsedExtension::KeyUsage(usage) => height == 0 || usage.key_cert_sign(),
        ParsedExtension::ExtendedKeyUsage(usage) => usage.server_auth,
        ParsedExtension::SubjectAlternativeName(_)
        | ParsedExtension::CertificatePolicies(_)
        | ParsedExtension::NameConstraints(_) => true,
        _ => !extension.critical,
    })
}
