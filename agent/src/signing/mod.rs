//! The keys that sign releases.

mod ssh_agent;

use std::{env, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use blockferry_common::net::pem;
use blockferry_host::text;
use blockferry_model::{
    failure::{Kind, Result},
    release::{Signature, Statement},
};
use ssh_key::{Algorithm, HashAlg, PrivateKey, PublicKey, public::KeyData};

const LONGEST_FILE: u64 = 1 << 20;

pub(crate) struct Key {
    pub(crate) public: KeyData,
    /// None if `ssh-agent` has it.
    private: Option<PrivateKey>,
}

impl Key {
    /// Takes a path, `env:VARIABLE`, or the key's own text. No failure quotes what may be a key.
    pub(crate) async fn load(given: &str) -> Result<Self> {
        let key = if let Some(name) = given.strip_prefix("env:") {
            let text = env::var(name).ok().filter(|text| !text.trim().is_empty());
            let text = text
                .ok_or_else(|| Kind::Usage.because("the variable that --sign names is empty or not set"))?;
            Self::from_text_or_path(&text)?
        } else {
            Self::from_text_or_path(given)?
        };
        if key.private.is_none() {
            ssh_agent::check_holds(&key.public).await?;
        }
        Ok(key)
    }

    fn from_text_or_path(given: &str) -> Result<Self> {
        let path = Path::new(given);
        if path.exists() {
            let parsed = Self::parse(&text::read(path, LONGEST_FILE)?);
            return parsed
                .unwrap_or_else(|| {
                    Err(Kind::Usage.because("it holds no OpenSSH key; make one with `ssh-keygen -t ed25519`"))
                })
                .map_err(|failure| failure.during(path.display()));
        }
        Self::parse(given).unwrap_or_else(|| {
            let shown = if given.is_empty() || given.len() >= 64 { "what --sign was given" } else { given };
            Err(Kind::Usage.because(format!("{shown} is neither a file nor an OpenSSH key")))
        })
    }

    /// None if the text is no key at all. A public key, one with a passphrase and one in hardware are all the agent's.
    fn parse(text: &str) -> Option<Result<Self>> {
        let Some(armored) = pem::unwrapped(text) else {
            let public = PublicKey::from_openssh(text.trim()).ok()?;
            return Some(Ok(Self { public: public.into(), private: None }));
        };
        let section = pem::sections(&armored, "OPENSSH PRIVATE KEY").concat();
        let body: String = section.lines().filter(|line| !line.starts_with('-')).collect();
        let Some(key) = STANDARD.decode(body).ok().and_then(|bytes| PrivateKey::from_bytes(&bytes).ok())
        else {
            return Some(Err(Kind::Usage.because(
                "the signing key is damaged, or not in OpenSSH's own format; `ssh-keygen -p -f FILE` converts one",
            )));
        };
        let in_hardware = matches!(key.algorithm(), Algorithm::SkEd25519 | Algorithm::SkEcdsaSha2NistP256);
        let public = key.public_key().key_data().clone();
        Some(Ok(Self { public, private: (!key.is_encrypted() && !in_hardware).then_some(key) }))
    }

    pub(crate) async fn sign(&self, statement: &Statement, by: &str) -> Result<Signature> {
        let raw = match &self.private {
            Some(key) => {
                let signed =
                    key.sign(&statement.namespace(), HashAlg::Sha512, statement.to_string().as_bytes());
                signed
                    .map_err(|error| Kind::Usage.because(format!("this key cannot sign: {error}")))?
                    .signature()
                    .clone()
            }
            None => ssh_agent::sign(&self.public, &blockferry_release::signed_data(statement)?).await?,
        };
        let signature = blockferry_release::wrap(statement, &self.public, raw, by.into())?;
        let unfit = || {
            Kind::Usage.because(
                "this key makes signatures that no site could check; use an Ed25519, ECDSA or RSA key",
            )
        };
        blockferry_release::signer(statement, &signature).map(|_| signature).ok_or_else(unfit)
    }
}
