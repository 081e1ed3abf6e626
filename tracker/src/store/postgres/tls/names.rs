//! Holds a host against the names in a certificate, by the rules in libpq's manual.

use std::net::IpAddr;

use x509_parser::{certificate::X509Certificate, extensions::GeneralName};

/// The subject's name counts only if no alternative name is of the host's kind: a DNS name, or an address.
pub(super) fn include(certificate: &X509Certificate, host: &str) -> bool {
    let Ok(alternatives) = certificate.subject_alternative_name() else { return false };
    let address = host.parse().ok().map(|address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    });
    let mut subject_counts = true;
    for name in alternatives.iter().flat_map(|extension| &extension.value.general_names) {
        match name {
            GeneralName::DNSName(name) if fits(name, host) => return true,
            GeneralName::IPAddress(octets) if address.as_deref() == Some(octets) => return true,
            GeneralName::DNSName(_) if address.is_none() => subject_counts = false,
            GeneralName::IPAddress(_) if address.is_some() => subject_counts = false,
            _ => {}
        }
    }
    let subject = certificate.subject().iter_common_name().next().and_then(|name| name.as_str().ok());
    subject_counts && subject.is_some_and(|name| fits(name, host))
}

/// A leading `*` stands for one label.
fn fits(name: &str, host: &str) -> bool {
    match (name.strip_prefix("*."), host.split_once('.')) {
        (Some(domain), Some((label, rest))) => !label.is_empty() && domain.eq_ignore_ascii_case(rest),
        _ => name.eq_ignore_ascii_case(host),
    }
}
