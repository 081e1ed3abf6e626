//! Decides whether to believe the server, as `psql` would.
//!
//! The web's rules refuse much that is usual for databases, and that PostgreSQL's own manual makes: a certificate
//! of version 1, one that is its own authority, and one that names its host only in its subject.

use rustls::{
    CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor,
    },
    crypto::{WebPkiSupportedAlgorithms, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, CertificateRevocationListDer, ServerName, UnixTime},
    server::ParsedCertificate,
};
use x509_parser::{certificate::X509Certificate, parse_x509_certificate, time::ASN1Time, x509::X509Version};

use super::{chain, distrust::Distrust, names, revocation};

#[derive(Debug)]
pub(super) struct Trust {
    pub(super) roots: Vec<CertificateDer<'static>>,
    /// If there are lists, every authority of the chain must have one.
    pub(super) revocations: Option<Vec<CertificateRevocationListDer<'static>>>,
}

#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) trust: Option<Trust>,
    pub(super) checks_name: bool,
    pub(super) algorithms: WebPkiSupportedAlgorithms,
}

fn parse<'a>(certificate: &'a CertificateDer) -> Result<X509Certificate<'a>, Error> {
    Ok(parse_x509_certificate(certificate).map_err(|_| CertificateError::BadEncoding)?.1)
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        server: &CertificateDer,
        between: &[CertificateDer],
        host: &ServerName,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Some(Trust { roots, revocations }) = &self.trust else {
            return Ok(ServerCertVerified::assertion());
        };
        let date =
            ASN1Time::from_timestamp(now.as_secs() as i64).map_err(|_| Error::FailedToGetCurrentTime)?;
        let [trusted, offered] = [roots, between].map(|list| list.iter().flat_map(parse).collect::<Vec<_>>());
        let own = parse(server)?;
        let path = chain::find(&own, &offered, &trusted, date)?;
        // Whatever the library can judge must pass it too. Only it knows the constraints on names.
        if own.version() == X509Version::V3 && !own.is_ca() && !roots.contains(server) {
            let (mut store, server) = (RootCertStore::empty(), ParsedCertificate::try_from(server)?);
            store.add_parsable_certificates(roots.iter().cloned());
            verify_server_cert_signed_by_trust_anchor(&server, &store, between, now, self.algorithms.all)?;
        } else if let Some(narrow) =
            path[1..].iter().find(|each| !matches!(each.name_constraints(), Ok(None)))
        {
            return Err(Distrust::Restricted(narrow.subject().to_string()).into());
        }
        if let Some(lists) = revocations {
            revocation::check(&path, lists, date)?;
        }
        if self.checks_name && !names::include(&own, &host.to_str()) {
            return Err(Distrust::OtherName(host.to_str().into()).into());
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        server: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(
            message,
            &parse(server)?.public_key().raw.into(),
            signed,
            &self.algorithms,
        )
    }

    /// In TLS 1.2 a scheme does not name the key's curve, so each that it may stand for is tried.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        server: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let server = parse(server)?;
        let key = &server.public_key().subject_public_key.data;
        let schemes = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = schemes.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|algorithm| algorithm.verify_signature(key, message, signed.signature()).is_ok()) {
            return Ok(HandshakeSignatureValid::assertion());
        }
        Err(CertificateError::BadSignature.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
