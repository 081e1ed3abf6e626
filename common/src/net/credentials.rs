//! One PEM file with all that a party needs: its certificate, its key, and last the authority that it trusts.

use std::{path::Path, sync::Arc};

use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
    version::TLS13,
};

use super::Identity;
use crate::failure::{Kind, OnFile, Result};

/// The host name in the tracker's certificate. Certificates name parties, not machines, so any address,
/// port forward or proxy that reaches a party will do.
pub const TRACKER_HOST: &str = "tracker.blockferry.invalid";
/// The host name in the certificate of whoever may serve a site.
pub const SITE_HOST: &str = "site.blockferry.invalid";

#[derive(Clone)]
pub struct Credentials {
    pub identity: Identity,
    pub(super) client: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
}

impl Credentials {
    /// Takes a path, or the text itself, as CI secrets are given.
    pub fn load(path_or_text: &str) -> Result<Self> {
        if path_or_text.contains("-----") {
            return Self::from_pem(path_or_text);
        }
        // What is neither may still be a mangled secret, so it must not be quoted in an error.
        if path_or_text.len() > 255 && !Path::new(path_or_text).exists() {
            return Err(Kind::Usage.because("the credentials are neither a file's path nor PEM text"));
        }
        let path = Path::new(path_or_text);
        let text = decode_text(&std::fs::read(path).on("read the credentials in", path)?);
        Self::from_pem(&text).map_err(|failure| failure.during(path.display()))
    }

    pub fn from_pem(text: &str) -> Result<Self> {
        let damaged = || {
            Kind::Usage
                .because("these credentials are damaged; use the whole file that `tracker enroll` wrote")
        };
        let pem = reflow(text);
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let mut chain = certificates.map_err(|_| damaged())?;
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| damaged())?;
        let mut roots = RootCertStore::empty();
        roots.add(chain.pop().ok_or_else(damaged)?).map_err(|_| damaged())?;
        let identity = Identity::in_certificate(chain.first().ok_or_else(damaged)?)?;

        let roots = Arc::new(roots);
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds with a C compiler alone"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), key.clone_key())
            .map_err(|_| damaged())?;
        // A caller with no certificate gets through the handshake, to be told in words why every call fails.
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .allow_unauthenticated()
            .build()
            .map_err(|_| damaged())?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])
            .expect("ring has TLS 1.3")
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .map_err(|_| damaged())?;
        client.alpn_protocols = vec![b"h2".into()];
        server.alpn_protocols = vec![b"h2".into()];
        Ok(Self { identity, client: client.into(), server: server.into() })
    }
}

/// Reads text as UTF-8, or as the UTF-16 that PowerShell saves.
fn decode_text(bytes: &[u8]) -> String {
    // PEM is ASCII, so in either byte order the other half of each unit is zero.
    bytes.iter().filter(|&&byte| byte != 0 && byte.is_ascii()).map(|&byte| char::from(byte)).collect()
}

/// Restores PEM's lines, which secret stores indent, join with spaces, or write as `\n`.
fn reflow(text: &str) -> String {
    let text = text.replace("\\r", "").replace("\\n", "\n");
    let line = |(index, part): (usize, &str)| match index % 2 {
        0 => part.split_whitespace().collect::<String>() + "\n",
        _ => format!("-----{}-----\n", part.split_whitespace().collect::<Vec<_>>().join(" ")),
    };
    text.split("-----").enumerate().map(line).collect()
}
