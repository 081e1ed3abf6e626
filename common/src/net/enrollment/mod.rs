//! Gets a certificate from the tracker, for a key that is made here and never leaves.

mod invitation;
mod pipeline;

use std::time::Duration;

use blockferry_model::{
    address::Address,
    failure::{Kind, Result},
};
use blockferry_proto::{
    Certified, CertifyRequest,
    authority_client::AuthorityClient,
    certify_request::{Proof, Renewal},
    status::failure_of,
};
pub use invitation::Invitation;
pub use pipeline::Pipeline;
use rcgen::PKCS_ECDSA_P384_SHA384;
use rcgen::{CertificateParams, KeyPair};
use tonic::Code;

use super::{AuthorityId, Credentials, Dialer, Expect, Meter};

const ANSWER_WITHIN: Duration = Duration::from_secs(30);
/// After a passing failure, a request is made again after each of these.
const PAUSES: [Duration; 3] = [Duration::from_millis(200), Duration::from_secs(1), Duration::from_secs(2)];

/// New credentials, and the text of their file.
pub struct Issued {
    pub credentials: Credentials,
    pub pem: String,
}

/// Renews the dialer's own credentials. None if that is not due yet.
pub async fn renew(dialer: &Dialer, authority: AuthorityId) -> Result<Option<Issued>> {
    certify(dialer, authority, Proof::Renewal(Renewal {})).await
}

async fn certify(dialer: &Dialer, authority: AuthorityId, proof: Proof) -> Result<Option<Issued>> {
    let keyless = |error| Kind::Other.because(format!("cannot make a key: {error}"));
    let key = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384).map_err(keyless)?;
    let signing_request =
        CertificateParams::default().serialize_request(&key).map_err(keyless)?.der().to_vec();
    let (request, mut pauses) = (CertifyRequest { signing_request, proof: Some(proof) }, PAUSES.into_iter());
    let Certified { certificate, authority: root } = loop {
        match (ask(dialer, request.clone()).await, pauses.next()) {
            (Err(failure), Some(pause)) if failure.kind == Kind::Interrupted => {
                tokio::time::sleep(pause).await
            }
            (answer, _) => break answer?,
        }
    };
    if certificate.is_empty() {
        return Ok(None);
    }
    let pem = [certificate, key.serialize_pem(), root].concat();
    match Credentials::from_pem(&pem) {
        Ok(credentials) if credentials.authority == authority => Ok(Some(Issued { credentials, pem })),
        _ => Err(Kind::Denied
            .because(format!("the tracker's answer is no certificate of the authority {authority}"))),
    }
}

async fn ask(dialer: &Dialer, request: CertifyRequest) -> Result<Certified> {
    let mut tracker =
        AuthorityClient::new(dialer.connect(&Address::Tracker, Expect::Tracker, &Meter::default()));
    match tokio::time::timeout(ANSWER_WITHIN, tracker.certify(request)).await {
        Ok(Ok(answer)) => Ok(answer.into_inner()),
        Ok(Err(status)) if status.code() == Code::Unimplemented => {
            Err(Kind::Denied.because("this tracker issues no certificates over the network; upgrade it"))
        }
        Ok(Err(status)) => Err(failure_of(status)),
        Err(_) => Err(Kind::Interrupted.because("the tracker does not answer")),
    }
}
