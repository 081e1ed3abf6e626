//! The server's certificate and its clients' authority, from a directory laid out as qemu's.

use std::{fmt::Display, fs, path::Path, sync::Arc};

use blockferry_model::failure::{Failure, Kind, Result};
use rustls::{
    RootCertStore, ServerConfig,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, pem::PemObject},
    server::{NoServerSessionStorage, WebPkiClientVerifier, danger::ClientCertVerifier},
};
use tokio_rustls::TlsAcceptor;

struct File {
    name: &'static str,
    holds: &'static str,
}

const AUTHORITY: File = File {
    name: "ca-cert.pem",
    holds: "the certificate of the authority that signs the clients' certificates",
};
const REVOKED: File = File { name: "ca-crl.pem", holds: "the authority's revocation list, of version 2" };
const CERTIFICATE: File = File { name: "server-cert.pem", holds: "this server's certificate, of version 3" };
const KEY: File = File { name: "server-key.pem", holds: "the unencrypted private key of server-cert.pem" };

impl File {
    fn unusable(&self, directory: &Path, why: impl Display) -> Failure {
        let path = directory.join(self.name);
        Kind::Usage.because(format!(
            "cannot use {}: {why}; put there, as PEM, {}",
            path.display(),
            self.holds
        ))
    }

    /// Never empty.
    fn read<T: PemObject>(&self, directory: &Path) -> Result<Vec<T>> {
        let text = fs::read(directory.join(self.name)).map_err(|error| self.unusable(directory, error))?;
        match T::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>() {
            Ok(items) if items.is_empty() => {
                Err(self.unusable(directory, "it holds nothing of the right kind"))
            }
            Ok(items) => Ok(items),
            Err(_) => Err(self.unusable(directory, "its PEM is damaged")),
        }
    }
}

#[derive(Clone)]
pub struct Tls(pub(crate) TlsAcceptor);

impl Tls {
    /// Reads `ca-cert.pem`, `server-cert.pem`, `server-key.pem` and, if it is there, `ca-crl.pem`. Clients must show a
    /// certificate of that authority.
    pub fn load(directory: &Path) -> Result<Self> {
        #[allow(deprecated, reason = "ring has no post-quantum algorithms, and is what both programs link")]
        let provider = Arc::new(ring::default_provider());
        let verifier = verifier(directory, provider.clone())?;
        let chain = CERTIFICATE.read::<CertificateDer>(directory)?;
        let key = KEY.read::<PrivateKeyDer>(directory)?.swap_remove(0);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| Kind::Other.because(format!("cannot set up TLS: {error}")))?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key)
            .map_err(|error| match error {
                rustls::Error::InvalidCertificate(_) => CERTIFICATE.unusable(directory, error),
                rustls::Error::InconsistentKeys(_) => {
                    KEY.unusable(directory, "it is another certificate's key")
                }
                _ => KEY.unusable(directory, error),
            })?;
        // A resumed session would skip the check of a certificate that has since expired.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }
}

fn verifier(directory: &Path, provider: Arc<CryptoProvider>) -> Result<Arc<dyn ClientCertVerifier>> {
    let mut roots = RootCertStore::empty();
    for certificate in AUTHORITY.read::<CertificateDer>(directory)? {
        roots.add(certificate).map_err(|error| AUTHORITY.unusable(directory, error))?;
    }
    // A link that leads nowhere is an error, rather than a reason to let revoked clients in.
    let lists = match directory.join(REVOKED.name).symlink_metadata() {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        _ => REVOKED.read::<CertificateRevocationListDer>(directory)?,
    };
    WebPkiClientVerifier::builder_with_provider(Arc::new(roots), provider)
        .with_crls(lists)
        // Not every authority in a chain need have a list.
        .allow_unknown_revocation_status()
        .build()
        .map_err(|error| REVOKED.unusable(directory, error))
}
