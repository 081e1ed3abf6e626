//! TLS to the server, in the modes that `sslmode` names.

mod chain;
mod distrust;
mod files;
mod mode;
mod names;
mod revocation;
mod verifier;

use std::{io, path::Path, sync::Arc};

use blockferry_common::net::Stream;
use blockferry_model::failure::{Kind, Result};
use files::Files;
use mode::MODES;
pub(super) use mode::Mode;
use rustls::{
    ClientConfig, SupportedProtocolVersion,
    sign::SingleCertAndKey,
    version::{TLS12, TLS13},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect, TlsStream};
use tokio_postgres_rustls::MakeRustlsConnect;
use verifier::Verifier;

use super::{
    parameters::{Parameters, unsupported},
    refusal::Refusal,
};

/// The protocol's SSLRequest: its length, and the number 80877103.
const ASK_FOR_TLS: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];

#[derive(Clone)]
pub(super) struct Tls {
    pub(super) mode: Mode,
    /// The handshake begins without asking first.
    direct: bool,
    sends_name: bool,
    versions: Vec<&'static SupportedProtocolVersion>,
    files: Files,
}

impl Tls {
    /// Takes its settings out of those `given`. On a Unix socket there is no TLS, so files matter only `over_tcp`.
    pub(super) fn take(given: &mut Parameters, home: &Path, over_tcp: bool) -> Result<Self> {
        let files = Files::take(given, home)?;
        let by_default = files.trusts_the_system() && !given.has("sslmode");
        let tls = Self {
            mode: if by_default { Mode::VerifyFull } else { given.choice("sslmode", &MODES)? },
            direct: given.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?,
            sends_name: given.text("sslsni").is_none_or(|value| value.starts_with('1')),
            versions: versions(given)?,
            files,
        };
        if tls.files.trusts_the_system() && tls.mode != Mode::VerifyFull {
            return Err(Kind::Usage.because(
                "anyone can get a certificate that sslrootcert=system accepts; give sslmode=verify-full",
            ));
        }
        if tls.direct && tls.mode < Mode::Require {
            return Err(Kind::Usage.because("sslnegotiation=direct needs sslmode=require, or a stricter one"));
        }
        if over_tcp && tls.mode != Mode::Disable {
            tls.files.warn_of_unused();
            tls.config()?;
        }
        Ok(tls)
    }

    /// Asks the server. Exactly one byte is read, so that nothing unencrypted can pass for a later answer.
    pub(super) async fn is_offered(&self, socket: &mut impl Stream) -> io::Result<bool> {
        if self.direct {
            return Ok(true);
        }
        socket.write_all(&ASK_FOR_TLS).await?;
        match socket.read_u8().await? {
            b'S' => Ok(true),
            b'N' => Ok(false),
            _ => Err(io::Error::other("what answers there is not PostgreSQL, or is failing")),
        }
    }

    pub(super) async fn shake_hands<S: Stream + 'static>(
        &self,
        socket: S,
        host: &str,
    ) -> Result<impl TlsStream + Stream + use<S>, Refusal> {
        let mut maker = MakeRustlsConnect::new(self.config().map_err(Refusal::Setting)?);
        let Ok(connector) = MakeTlsConnect::<S>::make_tls_connect(&mut maker, host);
        connector.connect(socket).await.map_err(Refusal::Handshake)
    }

    /// The files are read for each connection, so that renewing one needs no restart.
    fn config(&self) -> Result<ClientConfig> {
        #[allow(deprecated, reason = "ring has no post-quantum algorithms, and is what both programs link")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let own = self.files.own(&provider)?;
        let verifier = Verifier {
            trust: self.files.trust(self.mode)?,
            checks_name: self.mode == Mode::VerifyFull,
            algorithms: provider.signature_verification_algorithms,
        };
        let config = ClientConfig::builder_with_provider(provider).with_protocol_versions(&self.versions);
        let config = config.map_err(|error| Kind::Other.because(error))?;
        let config = config.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match own {
            Some(own) => config.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(own))),
            None => config.with_no_client_auth(),
        };
        config.enable_sni = self.sends_name;
        config.alpn_protocols = vec![b"postgresql".into()];
        Ok(config)
    }
}

fn versions(given: &mut Parameters) -> Result<Vec<&'static SupportedProtocolVersion>> {
    let mut minors = [("TLSv1", 0), ("TLSv1.1", 1), ("TLSv1.2", 2), ("TLSv1.3", 3)];
    let least = given.choice("ssl_min_protocol_version", &minors)?;
    minors.reverse();
    let most = given.choice("ssl_max_protocol_version", &minors)?;
    let allowed = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| (least..=most).contains(minor));
    let versions: Vec<_> = allowed.map(|(_, version)| version).collect();
    if versions.is_empty() {
        let advice = "it must be at least TLSv1.2, and at least ssl_min_protocol_version";
        return Err(unsupported("ssl_max_protocol_version as given", advice));
    }
    Ok(versions)
}
