//! Stands in for a client certificate where a proxy ends TLS.
//!
//! A token is `1.TIME.CERTIFICATE.SIGNATURE`: the certificate's key signs all before the last dot. It is good for
//! minutes, and the tracker alone takes it.

use std::time::Duration;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use blockferry_model::{
    failure::{Kind, Result},
    time::Timestamp,
};
use ring::signature::{ECDSA_P384_SHA384_ASN1, UnparsedPublicKey};
use rustls::server::danger::ClientCertVerifier;
use rustls::{
    SignatureScheme,
    pki_types::{CertificateDer, UnixTime},
};
use tonic::codegen::http::{HeaderMap, HeaderValue};

use super::{Credentials, Identity, clock};

/// Unlike `authorization`, HTTP/2 libraries send this in full only once on each connection.
pub(super) const HEADER: &str = "ferry-token";
/// In an answer, it says what the certificate that the proxy hides would have said.
const IDENTITY_HEADER: &str = "ferry-identity";
/// Keeps a token's signature from meaning anything else.
const CONTEXT: &str = "blockferry token ";
const USED_FOR: Duration = Duration::from_secs(60);
/// On either side of its time, since clocks differ.
const GOOD_FOR: Duration = Duration::from_secs(10 * 60);

#[derive(Clone)]
pub(super) struct Token {
    pub(super) text: HeaderValue,
    made: Timestamp,
}

impl Token {
    pub(super) fn new(credentials: &Credentials) -> Result<Self> {
        let (made, unfit) =
            (Timestamp::now(), || Kind::Usage.because("these credentials cannot sign a token; enroll again"));
        let body = format!("1.{}.{}", made.0, BASE64.encode(credentials.key.cert.first().ok_or_else(unfit)?));
        let signer =
            credentials.key.key.choose_scheme(&[SignatureScheme::ECDSA_NISTP384_SHA384]).ok_or_else(unfit)?;
        let signature = signer.sign([CONTEXT, &body].concat().as_bytes()).map_err(|_| unfit())?;
        Ok(Self { text: format!("{body}.{}", BASE64.encode(signature)).parse().map_err(|_| unfit())?, made })
    }

    pub(super) fn is_fresh(&self) -> bool {
        is_within(self.made, USED_FOR)
    }
}

fn is_within(time: Timestamp, span: Duration) -> bool {
    Duration::from_millis(time.0.abs_diff(Timestamp::now().0)) < span
}

/// Who a token names, if the authority of `own` has certified the key that signed it.
pub(super) fn verify(token: &HeaderValue, own: &Credentials) -> Result<Identity> {
    let signed = || {
        let (body, signature) = token.to_str().ok()?.rsplit_once('.')?;
        let (made, certificate) = body.strip_prefix("1.")?.split_once('.')?;
        let certificate = CertificateDer::from(BASE64.decode(certificate).ok()?);
        own.callers.verify_client_cert(&certificate, &[], UnixTime::now()).ok()?;
        let (_, fields) = x509_parser::parse_x509_certificate(&certificate).ok()?;
        let key =
            UnparsedPublicKey::new(&ECDSA_P384_SHA384_ASN1, &fields.public_key().subject_public_key.data);
        key.verify([CONTEXT, body].concat().as_bytes(), &BASE64.decode(signature).ok()?).ok()?;
        Some((Timestamp(made.parse().ok()?), certificate.clone()))
    };
    let unknown = || Kind::Denied.because("the token is not one of credentials that this tracker has issued");
    let (made, certificate) = signed().ok_or_else(unknown)?;
    let identity = Identity::in_certificate(&certificate)?;
    clock::check_dates(&certificate, &identity.name)?;
    if !is_within(made, GOOD_FOR) {
        let (name, reading) = (identity.name, clock::reading(Timestamp::now()));
        return Err(Kind::Denied.because(format!(
            "the token of {name} was made at {made}, and {reading}; compare the two clocks"
        )));
    }
    Ok(identity)
}

pub(super) fn introduce(own: &Identity, headers: &mut HeaderMap) {
    if let Ok(text) = own.to_string().parse() {
        headers.insert(IDENTITY_HEADER, text);
    }
}

pub(super) fn introduced(headers: &HeaderMap) -> Option<Identity> {
    headers.get(IDENTITY_HEADER)?.to_str().ok()?.parse().ok()
}
