//! TLS to the server, in the modes that `sslmode` names.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_common::{
    failure::{Kind, Result},
    net::pem,
};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};
use tokio_postgres::config::SslMode;
use tokio_postgres_rustls::MakeRustlsConnect;
use x509_parser::{certificate::X509Certificate, parse_x509_certificate};

/// Where distributions keep the authorities that `sslrootcert=system` stands for.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

pub(super) struct Tls {
    mode: String,
    roots: Option<PathBuf>,
    /// Our certificate and its key.
    own: Option<(PathBuf, PathBuf)>,
}

impl Tls {
    /// Takes its settings out of those `given`. A file that is not named is looked for in `~/.postgresql`.
    pub(super) fn take(given: &mut BTreeMap<String, String>, home: &Path) -> Result<Self> {
        let usual = |name| home.join(".postgresql").join(name);
        let system = given.get("sslrootcert").is_some_and(|roots| roots == "system");
        let mode = given.remove("sslmode").unwrap_or(if system { "verify-full" } else { "prefer" }.into());
        if system && mode != "verify-full" {
            return Err(Kind::Usage.because(
                "anyone can get a certificate that sslrootcert=system accepts; give sslmode=verify-full",
            ));
        }
        let mut file = |key, name| {
            given.remove(key).map(PathBuf::from).or(Some(usual(name)).filter(|file| file.exists()))
        };
        let (mut roots, certificate) = (file("sslrootcert", "root.crt"), file("sslcert", "postgresql.crt"));
        let key = file("sslkey", "postgresql.key").unwrap_or_else(|| usual("postgresql.key"));
        if system {
            roots = SYSTEM_ROOTS.iter().map(PathBuf::from).find(|file| file.exists());
        }
        Ok(Self { mode, roots, own: certificate.zip(Some(key)) })
    }

    pub(super) fn connector(self) -> Result<(MakeRustlsConnect, SslMode)> {
        let mode = match self.mode.as_str() {
            "disable" => SslMode::Disable,
            "allow" | "prefer" => SslMode::Prefer,
            "verify-ca" | "verify-full" if self.roots.is_none() => {
                return Err(Kind::Usage.because(format!(
                    "sslmode={} needs the server's authority: give sslrootcert=FILE, or sslrootcert=system",
                    self.mode
                )));
            }
            "require" | "verify-ca" | "verify-full" => SslMode::Require,
            _ => {
                return Err(Kind::Usage.because(
                    "sslmode is one of disable, allow, prefer, require, verify-ca and verify-full",
                ));
            }
        };
        #[allow(deprecated, reason = "ring has no post-quantum algorithms, and is what both programs link")]
        let provider = Arc::new(ring::default_provider());
        let verifier = Verifier {
            roots: self
                .roots
                .filter(|_| mode == SslMode::Require)
                .as_deref()
                .map(certificates)
                .transpose()?,
            checks_name: self.mode == "verify-full",
            algorithms: provider.signature_verification_algorithms,
        };
        let unusable =
            |error: Error| Kind::Usage.because(format!("sslcert and sslkey cannot be used: {error}"));
        let config =
            ClientConfig::builder_with_provider(provider).with_protocol_versions(&[&rustls::version::TLS13]);
        let config =
            config.map_err(unusable)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let config = match self.own.filter(|_| mode != SslMode::Disable) {
            None => config.with_no_client_auth(),
            Some((certificate, key)) => {
                let text = pem::sections(&pem::read(&key)?, "PRIVATE KEY").concat();
                let missing = |_| {
                    Kind::Usage.because(format!("{} holds no unencrypted key in PEM form", key.display()))
                };
                let key = PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(missing)?;
                config.with_client_auth_cert(certificates(&certificate)?, key).map_err(unusable)?
            }
        };
        Ok((MakeRustlsConnect::new(config), mode))
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = pem::sections(&pem::read(file)?, "CERTIFICATE").concat();
    let found: Vec<_> = CertificateDer::pem_slice_iter(text.as_bytes()).flatten().collect();
    if found.is_empty() {
        return Err(Kind::Usage.because(format!("{} holds no certificate in PEM form", file.display())));
    }
    Ok(found)
}

/// The web's rules refuse two things that are usual for databases: a certificate that is its own authority,
/// and one that names its host only in its subject.
#[derive(Debug)]
struct Verifier {
    /// With none, the connection is encrypted but the server is not checked.
    roots: Option<Vec<CertificateDer<'static>>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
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
        let Some(roots) = &self.roots else { return Ok(ServerCertVerified::assertion()) };
        let fields = parse(server)?;
        if !(roots.contains(server) && fields.validity().is_valid()) {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots.iter().cloned());
            let server = ParsedCertificate::try_from(server)?;
            verify_server_cert_signed_by_trust_anchor(&server, &store, between, now, self.algorithms.all)?;
        }
        let mut subject = fields.subject().iter_common_name().filter_map(|name| name.as_str().ok());
        let named_in_subject = matches!(fields.subject_alternative_name(), Ok(None))
            && subject.any(|name| name.eq_ignore_ascii_case(&host.to_str()));
        if self.checks_name && !named_in_subject {
            verify_server_name(&ParsedCertificate::try_from(server)?, host)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        server: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature_with_raw_key(
            message,
            &parse(server)?.public_key().raw.into(),
            signature,
            &self.algorithms,
        )
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
