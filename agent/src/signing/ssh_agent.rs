//! The two requests of the SSH agent protocol that signing takes.

use std::{env, io, time::Duration};

use blockferry_model::failure::{Failure, Kind, Result};
use blockferry_release::fingerprint;
use ssh_key::{PublicKey, Signature, public::KeyData};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::UnixStream,
};

const LIST: u8 = 11;
const LISTED: u8 = 12;
const SIGN: u8 = 13;
const SIGNED: u8 = 14;
/// Without this flag an RSA key signs with SHA-1, which `ssh-keygen -Y verify` refuses.
const RSA_SHA2_512: u32 = 4;
const LONGEST_MESSAGE: u32 = 256 << 10;
/// A person may have to touch the key, or confirm its use.
const ANSWER_WITHIN: Duration = Duration::from_secs(120);

/// So that a push does not find out only after it has read the disk.
pub(super) async fn check_holds(key: &KeyData) -> Result<()> {
    let (listed, wanted) = (ask(key, &[LIST], LISTED).await?, blob(key)?);
    // After their count, each key is followed by its comment.
    let mut rest = listed.get(4..).unwrap_or_default();
    if std::iter::from_fn(|| take_field(&mut rest)).step_by(2).any(|held| held == wanted) {
        return Ok(());
    }
    Err(lacking(key, "does not hold it"))
}

pub(super) async fn sign(key: &KeyData, data: &[u8]) -> Result<Signature> {
    let flags = if key.is_rsa() { RSA_SHA2_512 } else { 0 };
    let request = [&[SIGN][..], &field(&blob(key)?), &field(data), &flags.to_be_bytes()].concat();
    let answer = ask(key, &request, SIGNED).await?;
    take_field(&mut &answer[..])
        .and_then(|bytes| bytes.try_into().ok())
        .ok_or_else(|| lacking(key, "gave no signature"))
}

async fn ask(key: &KeyData, request: &[u8], due: u8) -> Result<Vec<u8>> {
    let socket = env::var_os("SSH_AUTH_SOCK")
        .ok_or_else(|| lacking(key, "is not running, since SSH_AUTH_SOCK is not set"))?;
    let exchange = async {
        let mut agent = UnixStream::connect(socket).await?;
        agent.write_all(&field(request)).await?;
        let mut answer = vec![0; agent.read_u32().await?.min(LONGEST_MESSAGE) as usize];
        agent.read_exact(&mut answer).await.map(|_| answer)
    };
    let answer = tokio::time::timeout(ANSWER_WITHIN, exchange)
        .await
        .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()));
    let answer = answer.map_err(|error| lacking(key, &format!("does not answer ({error})")))?;
    answer.strip_prefix(&[due]).map(Into::into).ok_or_else(|| lacking(key, "has declined"))
}

fn lacking(key: &KeyData, why: &str) -> Failure {
    Kind::Denied.because(format!(
        "only ssh-agent can sign with the key {}, and it {why}; give it the key with `ssh-add`",
        fingerprint(key)
    ))
}

fn blob(key: &KeyData) -> Result<Vec<u8>> {
    PublicKey::from(key.clone()).to_bytes().map_err(|error| Kind::Usage.because(error))
}

fn field(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn take_field<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, rest) = bytes.split_first_chunk()?;
    let field;
    (field, *bytes) = rest.split_at_checked(u32::from_be_bytes(*length) as usize)?;
    Some(field)
}
