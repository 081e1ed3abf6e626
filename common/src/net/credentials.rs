//! One PEM file with all that a party needs: its certificate, its key, and last the authority that it trusts.

use std::{path::Path, sync::Arc, time::Duration};

use blockferry_model::failure::{Kind, Result};
use rustls::{
    ClientConfig, RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
    server::{WebPkiClientVerifier, danger::ClientCertVerifier},
    sign::{CertifiedKey, SingleCertAndKey},
    version::TLS13,
};
use tokio::sync::watch;

use super::{
    AuthorityId, Identity,
    clock::AtAnyTime,
    party::{self, Anchor, HTTP_2},
    pem,
};

/// The host name in the tracker's certificate. Certificates name parties, not machines, so any address,
/// port forward or proxy that reaches a party will do.
pub const TRACKER_HOST: &str = "tracker.blockferry.invalid";
/// The host name in the certificate of whoever may serve a site.
pub const SITE_HOST: &str = "site.blockferry.invalid";

#[derive(Clone)]
pub struct Credentials {
    pub identity: Identity,
    pub authority: AuthorityId,
    pub(super) key: Arc<CertifiedKey>,
    /// It leaves the dates of a caller's certificate to be checked apart.
    pub(super) callers: Arc<AtAnyTime>,
    pub(super) to_tracker: Arc<ClientConfig>,
    pub(super) to_site: Arc<ClientConfig>,
    pub(super) server: Arc<ServerConfig>,
    /// The same, with `callers`.
    pub(super) server_at_any_time: Arc<ServerConfig>,
}

/// The credentials that a process shows. Every new connection and call uses the latest.
#[derive(Clone)]
pub struct Keyring(watch::Sender<Credentials>);

impl Keyring {
    pub fn current(&self) -> Credentials {
        self.0.borrow().clone()
    }

    pub fn changes(&self) -> watch::Receiver<Credentials> {
        self.0.subscribe()
    }

    pub fn replace(&self, credentials: Credentials) {
        self.0.send_replace(credentials);
    }
}

impl From<Credentials> for Keyring {
    fn from(credentials: Credentials) -> Self {
        Self(watch::Sender::new(credentials))
    }
}

impl Credentials {
    /// Takes a path, or the text itself, as CI secrets are given. Either may be in base64.
    pub fn load(path_or_text: &str) -> Result<Self> {
        if let Some(text) = pem::unwrapped(path_or_text) {
            return Self::from_pem(&text);
        }
        let path = Path::new(path_or_text);
        if may_be_secret(path_or_text) && !path.exists() {
            return Err(Kind::Usage.because(
                "the credentials are neither a file's path nor PEM text; give all that `tracker enroll` wrote, as it is or in base64",
            ));
        }
        Self::read(path)
    }

    pub fn read(path: &Path) -> Result<Self> {
        let text = pem::read(path).map_err(|failure| failure.during("no credentials"))?;
        Self::from_pem(&pem::unwrapped(&text).unwrap_or(text))
            .map_err(|failure| failure.during(path.display()))
    }

    /// The file that [`Self::load`] would read.
    pub fn file(path_or_text: &str) -> Option<&Path> {
        pem::unwrapped(path_or_text).is_none().then(|| Path::new(path_or_text))
    }

    pub fn from_pem(text: &str) -> Result<Self> {
        let damaged = || {
            Kind::Usage
                .because("these credentials are damaged; use the whole file that `tracker enroll` wrote")
        };
        if text.trim().is_empty() {
            return Err(
                Kind::Usage.because("the credentials are empty; use the file that `tracker enroll` wrote")
            );
        }
        let pem = pem::sections(text, "").concat();
        let certificates = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
        let mut chain = certificates.map_err(|_| damaged())?;
        let key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| damaged())?;
        let mut roots = RootCertStore::empty();
        let authority = chain.pop().ok_or_else(damaged)?;
        roots.add(authority.clone()).map_err(|_| damaged())?;
        let (own, between) = chain.split_first().ok_or_else(damaged)?;
        let identity = Identity::in_certificate(own)?;

        let (roots, provider) = (Arc::new(roots), party::provider());
        let key = Arc::new(CertifiedKey::from_der(chain.clone(), key, &provider).map_err(|_| damaged())?);
        let shown = Arc::new(SingleCertAndKey::from(key.clone()));
        let client = |host| {
            party::ready(
                party::client(host, Anchor::Known(roots.clone())).with_client_cert_resolver(shown.clone()),
            )
        };
        // A caller with no certificate gets through the handshake, to be told in words why every call fails.
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .allow_unauthenticated()
            .build()
            .map_err(|_| damaged())?;
        // Otherwise only the other end would notice, and all that it can say is that it refuses.
        let issued = UnixTime::since_unix_epoch(Duration::from_millis(identity.issued.0));
        verifier.verify_client_cert(own, between, issued).map_err(|_| damaged())?;
        let server = |verifier: Arc<dyn ClientCertVerifier>| {
            let mut server = ServerConfig::builder_with_provider(provider.clone())
                .with_protocol_versions(&[&TLS13])
                .expect("ring has TLS 1.3")
                .with_client_cert_verifier(verifier)
                .with_cert_resolver(shown.clone());
            // The HTTP port has the same configuration, and not every scraper speaks HTTP/2.
            server.alpn_protocols = vec![HTTP_2.into(), b"http/1.1".into()];
            Arc::new(server)
        };
        let callers = Arc::new(AtAnyTime(verifier.clone()));
        Ok(Self {
            identity,
            authority: AuthorityId::of(&authority),
            to_tracker: client(TRACKER_HOST),
            to_site: client(SITE_HOST),
            server: server(verifier),
            server_at_any_time: server(callers.clone()),
            key,
            callers,
        })
    }
}

/// Whether something that names no file may be a mangled secret, which an error must not quote.
fn may_be_secret(text: &str) -> bool {
    text.len() > 255 || text.contains("-----") || (text.len() >= 64 && !text.contains(['.', '-', '_']))
}
