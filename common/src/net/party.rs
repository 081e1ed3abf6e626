//! Checks that a server is the party that was meant, whatever host name led to it.

use std::{fmt, str::FromStr, sync::Arc};

use blockferry_model::failure::{Failure, Kind, Result};
use ring::digest::{SHA256, digest};
use rustls::{
    CertificateError, ClientConfig, ConfigBuilder, DigitallySignedStruct, Error, RootCertStore,
    SignatureScheme,
    client::{
        WantsClientCert,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, UnixTime},
    server::ParsedCertificate,
    version::TLS13,
};

/// Its name in a TLS handshake.
pub(super) const HTTP_2: &[u8] = b"h2";

/// The fingerprint of an authority: the SHA-256 of its certificate. It is no secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AuthorityId(pub [u8; 32]);

impl AuthorityId {
    pub fn of(certificate: &[u8]) -> Self {
        let hash = digest(&SHA256, certificate);
        Self(std::array::from_fn(|index| hash.as_ref()[index]))
    }
}

impl fmt::Display for AuthorityId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "sha256:{}", hex::encode(self.0))
    }
}

impl FromStr for AuthorityId {
    type Err = Failure;
    /// Also reads what `openssl x509 -fingerprint -sha256` prints.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim().rsplit('=').next().unwrap_or_default().to_ascii_lowercase();
        hex::FromHex::from_hex(text.trim_start_matches("sha256:").replace(':', "")).map(Self).map_err(|_| {
            Kind::Usage.because(
                "an authority's fingerprint is sha256: and 64 digits; `tracker credentials` shows it",
            )
        })
    }
}

/// What a server's certificate must lead to.
#[derive(Debug)]
pub(super) enum Anchor {
    Known(Arc<RootCertStore>),
    /// The server sends this authority's certificate along with its own.
    Pinned(AuthorityId),
    /// The system's authorities, and those certificates themselves.
    Public(Arc<RootCertStore>, Vec<CertificateDer<'static>>),
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
pub(super) fn provider() -> Arc<CryptoProvider> {
    crypto::ring::default_provider().into()
}

/// For a connection to the party that has `host` in its certificate.
pub(super) fn client(host: &'static str, anchor: Anchor) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(Verifier::new(host.try_into().ok(), anchor))
}

/// Makes it one for gRPC.
pub(super) fn ready(mut config: ClientConfig) -> Arc<ClientConfig> {
    config.alpn_protocols = vec![HTTP_2.into()];
    config.into()
}

#[derive(Debug)]
pub(super) struct Verifier {
    /// With none, the name that was dialled.
    party: Option<ServerName<'static>>,
    anchor: Anchor,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(party: Option<ServerName<'static>>, anchor: Anchor) -> Arc<Self> {
        Self { party, anchor, algorithms: provider().signature_verification_algorithms }.into()
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        shown: &CertificateDer<'_>,
        between: &[CertificateDer<'_>],
        dialled: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(shown)?;
        let leads_to = |roots| {
            verify_server_cert_signed_by_trust_anchor(&parsed, roots, between, now, self.algorithms.all)
        };
        let mut pinned = RootCertStore::empty();
        match &self.anchor {
            // As with curl. `openssl req -x509` marks what it makes as an authority's, which rustls refuses from a server.
            Anchor::Public(_, trusted) if trusted.iter().any(|trusted| trusted == shown) => {
                let (_, fields) =
                    x509_parser::parse_x509_certificate(shown).map_err(|_| CertificateError::BadEncoding)?;
                if !fields.validity().is_valid() {
                    return Err(CertificateError::Expired.into());
                }
            }
            Anchor::Known(roots) | Anchor::Public(roots, _) => leads_to(roots)?,
            Anchor::Pinned(authority) => {
                pinned.add_parsable_certificates(
                    between.iter().filter(|each| AuthorityId::of(each) == *authority).cloned(),
                );
                leads_to(&pinned)?;
            }
        }
        verify_server_name(&parsed, self.party.as_ref().unwrap_or(dialled))
            .map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
