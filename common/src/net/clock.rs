//! Holds certificates' dates against the clock. Either may be what is wrong, so a refusal names both.

use std::{ops::RangeInclusive, sync::Arc, time::Duration};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::SiteName,
    time::Timestamp,
};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
    client::danger::HandshakeSignatureValid,
    pki_types::{CertificateDer, UnixTime},
    server::danger::{ClientCertVerified, ClientCertVerifier},
};
use x509_parser::{parse_x509_certificate, time::ASN1Time};

/// It names the machine, since the message may be read on another.
pub(super) fn reading(now: Timestamp) -> String {
    format!("the clock on {} says {now}", rustix::system::uname().nodename().to_string_lossy())
}

fn timestamp(time: UnixTime) -> Timestamp {
    Timestamp::default() + Duration::from_secs(time.as_secs())
}

pub(super) fn expired(name: &SiteName, at: Timestamp, now: Timestamp) -> Failure {
    Kind::Denied.because(format!(
        "the credentials of {name} expired at {at}, and {}; set that clock if it is wrong, or else enroll again",
        reading(now)
    ))
}

/// Checks a caller's certificate that [`AtAnyTime`] has let in.
pub(super) fn check_dates(certificate: &CertificateDer, name: &SiteName) -> Result<()> {
    let life = life(certificate).map_err(|error| Kind::Denied.because(error))?;
    let [from, until, now] = [*life.start(), *life.end(), UnixTime::now()].map(timestamp);
    if now < from {
        return Err(Kind::Denied.because(format!(
            "the credentials of {name} are valid only from {from}, and {}; set that clock if it is wrong, \
             or else the clock of the machine that enrolled {name}, and enroll again",
            reading(now)
        )));
    }
    if now > until { Err(expired(name, until, now)) } else { Ok(()) }
}

/// What to say of a certificate that was dialled, if its dates are what is wrong with it.
pub(super) fn dispute(error: &CertificateError) -> Option<String> {
    let (claim, date, now, otherwise) = match *error {
        CertificateError::NotValidYetContext { time, not_before } => (
            "is valid only from",
            not_before,
            time,
            "the clock of the machine that issued it, and then restart that tracker or enroll that site again",
        ),
        CertificateError::ExpiredContext { time, not_after } => {
            ("expired at", not_after, time, "restart that tracker or enroll that site again")
        }
        _ => return None,
    };
    let (date, reading) = (timestamp(date), reading(timestamp(now)));
    Some(format!("{claim} {date}, and {reading}; set that clock if it is wrong, or else {otherwise}"))
}

pub(super) fn refused_by_caller() -> String {
    let reading = reading(timestamp(UnixTime::now()));
    format!("by the caller's clock our certificate is not valid now, and {reading}; compare the two clocks")
}

fn life(certificate: &CertificateDer) -> Result<RangeInclusive<UnixTime>, Error> {
    let (_, fields) = parse_x509_certificate(certificate).map_err(|_| CertificateError::BadEncoding)?;
    let time = |time: ASN1Time| {
        UnixTime::since_unix_epoch(Duration::from_secs(time.timestamp().max(0).unsigned_abs()))
    };
    Ok(time(fields.validity().not_before)..=time(fields.validity().not_after))
}

/// Verifies a caller's certificate as of the nearest time within its life. [`check_dates`] must follow.
#[derive(Debug)]
pub(super) struct AtAnyTime(pub(super) Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for AtAnyTime {
    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        between: &[CertificateDer],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let life = life(own)?;
        self.0.verify_client_cert(own, between, now.max(*life.start()).min(*life.end()))
    }

    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
