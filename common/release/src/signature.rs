//! A statement's signatures, as OpenSSH's `PROTOCOL.sshsig` defines them.

use blockferry_model::{
    failure::{Kind, Result},
    release::{Signature, Statement},
};
use ssh_key::{HashAlg, LineEnding, PublicKey, SshSig, public::KeyData};

const HASH: HashAlg = HashAlg::Sha512;

/// The bytes that a key is to sign.
pub fn signed_data(statement: &Statement) -> Result<Vec<u8>> {
    SshSig::signed_data(&statement.namespace(), HASH, statement.to_string().as_bytes())
        .map_err(|error| Kind::Other.because(error))
}

/// Puts what a key has made of [`signed_data`] into the form that `ssh-keygen` reads.
pub fn wrap(statement: &Statement, key: &KeyData, raw: ssh_key::Signature, by: String) -> Result<Signature> {
    let text =
        SshSig::new(key.clone(), statement.namespace(), HASH, raw).and_then(|all| all.to_pem(LineEnding::LF));
    Ok(Signature { text: text.map_err(|error| Kind::Other.because(error))?, by, key: fingerprint(key) })
}

/// The key that has signed this very statement. None if the signature is not good for it.
pub fn signer(statement: &Statement, signature: &Signature) -> Option<KeyData> {
    let signature = SshSig::from_pem(&signature.text).ok()?;
    let key = PublicKey::from(signature.public_key().clone());
    key.verify(&statement.namespace(), statement.to_string().as_bytes(), &signature).ok().map(|()| key.into())
}

/// As `ssh-keygen -l` prints it.
pub fn fingerprint(key: &KeyData) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}
