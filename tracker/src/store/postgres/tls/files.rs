//! The files that TLS needs. One that is not named is looked for in `~/.postgresql`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use blockferry_common::net::pem;
use blockferry_model::failure::{Kind, OnFile, Result};
use rustls::{
    crypto::CryptoProvider,
    pki_types::{PrivateKeyDer, pem::PemObject},
    sign::CertifiedKey,
};
use x509_parser::parse_x509_certificate;

use super::{mode::Mode, verifier::Trust};
use crate::store::postgres::parameters::{Parameters, unsupported};

/// Where distributions keep the authorities that `sslrootcert=system` stands for.
const SYSTEM_ROOTS: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];
/// No key is longer, in DER form.
const LONGEST_KEY: u64 = 64 << 10;

#[derive(Clone)]
pub(super) struct Files {
    usual: PathBuf,
    roots: Option<PathBuf>,
    revoked: Option<PathBuf>,
    revoked_directory: Option<PathBuf>,
    shows_own: bool,
    certificate: Option<PathBuf>,
    key: Option<PathBuf>,
}

impl Files {
    pub(super) fn take(given: &mut Parameters, home: &Path) -> Result<Self> {
        let [roots, revoked, revoked_directory, certificate, key] =
            ["sslrootcert", "sslcrl", "sslcrldir", "sslcert", "sslkey"]
                .map(|name| given.text(name).map(PathBuf::from));
        let shows_own = given
            .choice("sslcertmode", &[("allow", Some(true)), ("disable", Some(false)), ("require", None)])?;
        let shows_own =
            shows_own.ok_or_else(|| unsupported("sslcertmode=require", "give sslcertmode=allow"))?;
        Ok(Self {
            usual: home.join(".postgresql"),
            roots,
            revoked,
            revoked_directory,
            shows_own,
            certificate,
            key,
        })
    }

    pub(super) fn trusts_the_system(&self) -> bool {
        self.roots.as_deref() == Some("system".as_ref())
    }

    /// `psql` passes over these in silence.
    pub(super) fn warn_of_unused(&self) {
        if let Some(certificate) = self.certificate.as_ref().filter(|file| !file.exists()) {
            tracing::warn!("sslcert is not used, since there is no {}", certificate.display());
        }
        if (self.revoked.is_some() || self.revoked_directory.is_some()) && self.roots_file().is_none() {
            tracing::warn!("sslcrl and sslcrldir are not used, since no sslrootcert was found");
        }
    }

    fn or_usual(&self, named: &Option<PathBuf>, usual: &str) -> PathBuf {
        named.clone().unwrap_or_else(|| self.usual.join(usual))
    }

    fn roots_file(&self) -> Option<PathBuf> {
        if self.trusts_the_system() {
            return SYSTEM_ROOTS.iter().map(PathBuf::from).find(|file| file.exists());
        }
        Some(self.or_usual(&self.roots, "root.crt")).filter(|file| file.exists())
    }

    /// With none, the connection is encrypted but the server is not checked.
    pub(super) fn trust(&self, mode: Mode) -> Result<Option<Trust>> {
        match (self.roots_file(), &self.roots) {
            (Some(file), _) => Ok(Some(Trust {
                roots: read("sslrootcert", &file, "CERTIFICATE")?,
                revocations: self.revocations()?,
            })),
            (None, Some(named)) if mode >= Mode::Require => {
                Err(Kind::NotFound.because(format!("sslrootcert: there is no {}", named.display())))
            }
            (None, _) if mode >= Mode::VerifyCa => Err(Kind::Usage.because(
                "this sslmode needs the server's authority: give sslrootcert=FILE, or sslrootcert=system",
            )),
            (None, _) => Ok(None),
        }
    }

    fn revocations<T: PemObject>(&self) -> Result<Option<Vec<T>>> {
        let mut files = Vec::from_iter(self.revoked.clone());
        if let Some(directory) = &self.revoked_directory {
            for entry in fs::read_dir(directory)
                .on("read", directory)
                .map_err(|failure| failure.during("sslcrldir"))?
            {
                // `openssl rehash` gives lists names like `5ed36f99.r0`.
                let file = entry.on("read", directory)?.path();
                let number = file.extension().and_then(|ending| ending.to_str()?.strip_prefix('r'));
                if number.is_some_and(|number| number.parse::<u32>().is_ok()) {
                    files.push(file);
                }
            }
        } else if files.is_empty() {
            files.push(self.usual.join("root.crl"));
            if !files[0].exists() || self.trusts_the_system() {
                return Ok(None);
            }
        }
        let lists = files.iter().map(|file| read("sslcrl", file, "X509 CRL")).collect::<Result<Vec<_>>>()?;
        Ok(Some(lists.into_iter().flatten().collect()))
    }

    /// Our certificate and its key.
    pub(super) fn own(&self, provider: &CryptoProvider) -> Result<Option<CertifiedKey>> {
        let certificate = self.or_usual(&self.certificate, "postgresql.crt");
        if !self.shows_own || !certificate.exists() {
            return Ok(None);
        }
        let (chain, file) =
            (read("sslcert", &certificate, "CERTIFICATE")?, self.or_usual(&self.key, "postgresql.key"));
        let unusable = |why| Kind::Usage.because(format!("sslkey: {} {why}", file.display()));
        let key = read_key(&file)?.and_then(|key| provider.key_provider.load_private_key(key).ok());
        let key = key.ok_or_else(|| {
            unusable("holds no unencrypted RSA, P-256, P-384 or Ed25519 key; sslpassword is not supported, so decrypt it with `openssl pkey`")
        })?;
        // The library's own check takes no certificate of version 1.
        let own = CertifiedKey::new(chain, key);
        let certified = parse_x509_certificate(&own.cert[0])
            .ok()
            .map(|(_, fields)| fields.tbs_certificate.subject_pki.raw);
        if own.key.public_key().as_deref() != certified {
            return Err(unusable("is not the key of sslcert"));
        }
        Ok(Some(own))
    }
}

/// At least one.
fn read<T: PemObject>(setting: &str, file: &Path, kind: &str) -> Result<Vec<T>> {
    let text = pem::sections(&pem::read(file).map_err(|failure| failure.during(setting))?, kind).concat();
    let found: Vec<_> = T::pem_slice_iter(text.as_bytes()).flatten().collect();
    if found.is_empty() {
        return Err(Kind::Usage.because(format!("{setting}: {} holds no {kind} in PEM form", file.display())));
    }
    Ok(found)
}

/// In PEM or DER form.
fn read_key(file: &Path) -> Result<Option<PrivateKeyDer<'static>>> {
    let text =
        pem::sections(&pem::read(file).map_err(|failure| failure.during("sslkey"))?, "PRIVATE KEY").concat();
    let binary = || {
        fs::metadata(file).ok().filter(|metadata| metadata.is_file() && metadata.len() <= LONGEST_KEY)?;
        fs::read(file).ok()?.try_into().ok()
    };
    Ok(PrivateKeyDer::from_pem_slice(text.as_bytes()).ok().or_else(binary))
}
