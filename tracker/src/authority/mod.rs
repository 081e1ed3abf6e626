//! The certificate authority: files in the tracker's data directory, so it works with the tracker stopped.

mod issued;
mod register;
mod shared;

use std::{
    fs,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::net::{AuthorityId, Credentials, Identity, Right, Role, SITE_HOST, TRACKER_HOST, pem};
use blockferry_host::durable;
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    names::SiteName,
    time::Timestamp,
};
use rcgen::PKCS_ECDSA_P384_SHA384;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DnType, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKey, PublicKeyData, SanType,
};
pub(crate) use register::Register;
use time::OffsetDateTime;

const CERTIFICATE: &str = "ca.pem";
const KEY: &str = "ca.key";
/// Begins the name of an authority that is not the operator's own.
const MADE_HERE: &str = "Blockferry authority";
/// The life of the authority, and of credentials that are given none.
pub(crate) const LONGEST_LIFE: Duration = Duration::from_secs(20 * 365 * 24 * 60 * 60);
/// The name under which a command that can read the key calls its tracker.
pub(crate) const LOCAL_ADMIN: &str = "local-admin";
/// Certificates are valid from a little before they are made, for machines whose clocks are behind.
const CLOCK_SKEW: Duration = Duration::from_secs(24 * 60 * 60);

/// An authority of the operator's own, which the tracker takes in place of making one.
#[derive(clap::Args)]
pub(crate) struct OwnAuthority {
    /// On first use, take this authority's certificate (PEM) instead of making one
    #[arg(long, value_name = "FILE", requires = "ca_key")]
    ca_cert: Option<PathBuf>,

    /// Its private key (PEM, PKCS #8)
    #[arg(long, value_name = "FILE", requires = "ca_cert")]
    ca_key: Option<PathBuf>,
}

impl OwnAuthority {
    pub(crate) fn is_given(&self) -> bool {
        self.ca_cert.is_some()
    }
}

pub(crate) struct Authority {
    pub(crate) id: AuthorityId,
    directory: PathBuf,
    certificate: String,
    issuer: Issuer<'static, KeyPair>,
}

fn unusable(error: rcgen::Error) -> Failure {
    Kind::Usage.because(format!(
        "the certificate authority cannot be used: {error}; its key must be RSA, ECDSA P-256 or P-384, or Ed25519"
    ))
}

impl Authority {
    pub(crate) fn directory(data: &Path) -> PathBuf {
        data.join("authority")
    }

    /// The authority in a data directory, if it has one.
    pub(crate) fn existing(data: &Path) -> Result<Option<Self>> {
        let directory = Self::directory(data);
        let (certificate, key) = (directory.join(CERTIFICATE), directory.join(KEY));
        if !certificate.try_exists().on("read", &certificate)? {
            return Ok(None);
        }
        let (certificate, key) = read_pair(&certificate, &key)?;
        Self::new(directory, certificate, &key).map(Some)
    }

    /// The same, made or taken from the operator on first use.
    pub(crate) fn open(data: &Path, own: &OwnAuthority) -> Result<Self> {
        let given = own.ca_cert.as_deref().zip(own.ca_key.as_deref());
        Self::install(data, given.map(|(certificate, key)| read_pair(certificate, key)).transpose()?)
    }

    /// `given` is a certificate and its key.
    fn install(data: &Path, given: Option<(String, String)>) -> Result<Self> {
        let directory = Self::directory(data);
        fs::create_dir_all(data)
            .and_then(|()| fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory))
            .on("create", &directory)?;
        let creating = fs::File::open(&directory).on("open", &directory)?;
        creating.lock().on("lock", &directory)?;
        if let Some(existing) = Self::existing(data)? {
            if given.is_some_and(|(certificate, _)| certificate != existing.certificate) {
                let directory = directory.display();
                return Err(Kind::Conflict.because(format!("{directory} holds another authority; to replace it, move it away and enroll everyone again")));
            }
            return Ok(existing);
        }
        let (certificate, key) = given.map_or_else(|| generate().map_err(unusable), Ok)?;
        let authority = Self::new(directory, certificate, &key)?;
        authority.try_out()?;
        durable::write("authority.key", &authority.directory.join(KEY), key.as_bytes(), 0o600)?;
        durable::write(
            "authority.certificate",
            &authority.directory.join(CERTIFICATE),
            authority.certificate.as_bytes(),
            0o644,
        )?;
        durable::sync_directory(data)?;
        Ok(authority)
    }

    fn new(directory: PathBuf, certificate: String, key: &str) -> Result<Self> {
        let key = KeyPair::from_pem(key).map_err(unusable)?;
        let parsed = x509_parser::pem::parse_x509_pem(certificate.as_bytes()).ok();
        let fits = |pem: &x509_parser::pem::Pem| {
            pem.parse_x509().is_ok_and(|x509| {
                x509.is_ca() && x509.public_key().subject_public_key.data == key.public_key_raw()
            })
        };
        let Some((_, pem)) = parsed.filter(|(_, pem)| fits(pem)) else {
            return Err(
                Kind::Usage.because("the authority's certificate is not a CA's, or is not that of its key")
            );
        };
        Ok(Self {
            id: AuthorityId::of(&pem.contents),
            issuer: Issuer::from_ca_cert_pem(&certificate, key).map_err(unusable)?,
            directory,
            certificate,
        })
    }

    /// Writes credentials as PEM. The tracker's own show the authority too, for callers that have only its fingerprint.
    pub(crate) fn issue(&self, identity: &Identity, tracker: bool) -> Result<String> {
        let (key, shown) = (
            KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).map_err(unusable)?,
            if tracker { self.certificate() } else { "" },
        );
        Ok([&self.sign(identity, tracker, &key)?, shown, &key.serialize_pem(), &self.certificate].concat())
    }

    pub(crate) fn certificate(&self) -> &str {
        &self.certificate
    }

    /// A certificate, in PEM. Only the tracker's own can pass for a tracker.
    pub(crate) fn sign(
        &self,
        identity: &Identity,
        tracker: bool,
        key: &impl PublicKeyData,
    ) -> Result<String> {
        let issue = || {
            let hosts = [(TRACKER_HOST, tracker), (SITE_HOST, identity.role.has(Right::Receive))];
            let mut params = CertificateParams::new(
                hosts.iter().filter(|host| host.1).map(|host| host.0.to_owned()).collect::<Vec<_>>(),
            )?;
            params.subject_alt_names.push(SanType::URI(identity.to_string().try_into()?));
            params.distinguished_name.push(DnType::CommonName, identity.name.as_str());
            params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
            params.extended_key_usages =
                vec![ExtendedKeyUsagePurpose::ClientAuth, ExtendedKeyUsagePurpose::ServerAuth];
            params.use_authority_key_identifier_extension = true;
            (params.not_before, params.not_after) =
                (date(identity.issued) - CLOCK_SKEW, date(identity.expires));
            Ok(params.signed_by(key, &self.issuer)?.pem())
        };
        issue().map_err(unusable)
    }

    /// Whether this certificate, in PEM, is its own.
    pub(crate) fn has_certificate(&self, certificate: &str) -> bool {
        pem::sections(&self.certificate, "CERTIFICATE") == pem::sections(certificate, "CERTIFICATE")
    }

    /// Copies the authority into another data directory.
    pub(crate) fn copy_to(&self, data: &Path) -> Result<()> {
        let [ca_cert, ca_key] = [CERTIFICATE, KEY].map(|name| Some(self.directory.join(name)));
        Self::open(data, &OwnAuthority { ca_cert, ca_key })?.learn_from(self)
    }

    /// Fails unless what it signs is accepted, which an operator's name constraints may forbid.
    fn try_out(&self) -> Result<()> {
        let trial = self.issue(&identity("trial".parse()?, Role::Site, CLOCK_SKEW), true)?;
        Credentials::from_pem(&trial).map(drop).map_err(|_| {
            Kind::Usage.because(
                "what this authority signs is not accepted; give one with no name constraints, and no attribute twice in its subject",
            )
        })
    }
}

/// An identity with no narrowing, valid from now.
pub(crate) fn identity(name: SiteName, role: Role, life: Duration) -> Identity {
    let issued = Timestamp::now();
    Identity {
        name,
        role,
        issued,
        expires: issued + life,
        tags: Default::default(),
        sites: Default::default(),
    }
}

/// The key that has signed a PKCS #10 request. All else that the request asks for is passed over.
pub(crate) fn requested_key(request: &[u8]) -> Result<PublicKey> {
    let parsed = CertificateSigningRequestParams::from_der(&request.into());
    parsed
        .map(|parsed| parsed.public_key)
        .map_err(|error| Kind::Usage.because(format!("the signing request cannot be used: {error}")))
}

fn generate() -> Result<(String, String), rcgen::Error> {
    let (mut params, key, now) =
        (CertificateParams::default(), KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384)?, Timestamp::now());
    params.distinguished_name.push(DnType::CommonName, format!("{MADE_HERE} {}", uuid::Uuid::new_v4()));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    (params.not_before, params.not_after) = (date(now) - CLOCK_SKEW, date(now + LONGEST_LIFE));
    Ok((params.self_signed(&key)?.pem(), key.serialize_pem()))
}

/// Of a chain, the first is the authority that signs, and the one that everyone trusts.
fn read_pair(certificate: &Path, key: &Path) -> Result<(String, String)> {
    let first = |path: &Path, kind| {
        let missing = || Kind::Usage.because(format!("{} holds no {kind} in PEM form", path.display()));
        pem::sections(&pem::read(path)?, kind).into_iter().next().ok_or_else(missing)
    };
    let pair = (first(certificate, "CERTIFICATE")?, first(key, "PRIVATE KEY")?);
    if !pair.1.starts_with("-----BEGIN PRIVATE KEY") {
        return Err(Kind::Usage.because(format!(
            "{0} is encrypted or not PKCS #8; convert it with `openssl pkey -in {0} -out plain.key`",
            key.display()
        )));
    }
    Ok(pair)
}

fn date(time: Timestamp) -> OffsetDateTime {
    OffsetDateTime::UNIX_EPOCH + Duration::from_millis(time.0)
}

#[cfg(test)]
mod tests {
    use blockferry_damage as damage;

    use super::*;

    #[test]
    fn damaged_credentials_are_refused_without_being_quoted_or_are_the_same_credentials() {
        let data = tempfile::tempdir().unwrap();
        let authority = Authority::open(data.path(), &OwnAuthority { ca_cert: None, ca_key: None }).unwrap();
        let issued = identity("paris".parse().unwrap(), Role::Site, CLOCK_SKEW);
        let good = authority.issue(&issued, false).unwrap();
        let key = pem::sections(&good, "PRIVATE KEY").concat();
        assert_eq!(Credentials::load(&good).unwrap().identity, issued);
        for text in damage::texts(&good, 1000) {
            match Credentials::load(&text) {
                Ok(credentials) => assert_eq!(credentials.identity, issued),
                Err(failure) => {
                    assert!(!key.lines().skip(1).take(2).any(|line| failure.message.contains(line)))
                }
            }
        }
    }
}
