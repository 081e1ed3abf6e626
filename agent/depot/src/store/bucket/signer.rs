//! Finds a bucket's server, region and credentials where the AWS tools keep them, and signs requests.

use std::{net::IpAddr, time::Duration};

use async_trait::async_trait;
use blockferry_common::net::{
    Proxy, public,
    web::{Call, Setback, header},
};
use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::brief,
};
use bytes::Bytes;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqsign_aws_v4::{
    Credential, DefaultCredentialProvider, EMPTY_STRING_SHA256, RequestSigner, SharedConfig,
};
use reqsign_core::{Context, HttpSend, OsEnv, ProvideCredential, SignRequest, SigningCredential};
use reqwest::{Method, Response, Url, header::HeaderName};
use tokio::sync::OnceCell;

use crate::store::http::Door;

pub(super) const PAYLOAD: HeaderName = HeaderName::from_static("x-amz-content-sha256");
const REGION: HeaderName = HeaderName::from_static("x-amz-bucket-region");
/// What a signature wants percent-encoded.
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const CREDENTIALS_WITHIN: Duration = Duration::from_secs(120);

pub(super) struct Signer {
    bucket: String,
    context: Context,
    settings: OnceCell<Settings>,
    /// Where the server has said that the bucket is.
    told_region: Mutex<Option<String>>,
    /// Requests wait here while the first of them fetches credentials. With none, they go unsigned.
    credentials: tokio::sync::Mutex<Option<Option<Credential>>>,
}

struct Settings {
    region: String,
    /// None for Amazon's own.
    endpoint: Option<Url>,
}

impl Signer {
    pub(super) fn new(bucket: &str) -> Self {
        let context = Context::new()
            .with_env(OsEnv)
            .with_file_read(reqsign_file_read_tokio::TokioFileRead)
            .with_command_execute(reqsign_command_execute_tokio::TokioCommandExecute)
            .with_crypto(reqsign_crypto_rustcrypto::RustCryptoProvider::new())
            .with_http_send(Sender);
        let (settings, told_region, credentials) = Default::default();
        Self { bucket: bucket.into(), context, settings, told_region, credentials }
    }

    /// Its URL has only a path within the bucket, and a query. Authorizing it adds the rest.
    pub(super) fn call(method: Method, key: &str, query: &[(&str, &str)]) -> Call {
        let encode = |text: &str| utf8_percent_encode(text, RESERVED).to_string();
        let mut url = Url::parse("http://bucket.invalid").expect("it is a URL");
        url.set_path(&Vec::from_iter(key.split('/').map(encode)).join("/"));
        let query =
            Vec::from_iter(query.iter().map(|(name, value)| format!("{name}={}", encode(value)))).join("&");
        url.set_query(Some(query.as_str()).filter(|query| !query.is_empty()));
        Call::new(method, url).with(PAYLOAD, EMPTY_STRING_SHA256)
    }

    async fn settings(&self) -> Result<&Settings> {
        let load = || async {
            let profile = SharedConfig::new().load(&self.context).await.map_err(unusable)?;
            let for_s3 = self.context.env_var("AWS_ENDPOINT_URL_S3");
            let is_set = |text: &&str| !text.is_empty();
            let endpoint =
                for_s3.as_deref().filter(is_set).or(profile.endpoint_url().filter(is_set)).map(|text| {
                    let url = Url::parse(text).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
                    url.ok_or_else(|| Kind::Usage.because("the AWS endpoint is no http:// or https:// URL"))
                });
            Ok(Settings {
                region: profile.region().filter(is_set).unwrap_or("us-east-1").into(),
                endpoint: endpoint.transpose()?,
            })
        };
        self.settings.get_or_try_init(load).await
    }

    async fn region(&self) -> Result<String> {
        let configured = &self.settings().await?.region;
        Ok(self.told_region.lock().clone().unwrap_or_else(|| configured.clone()))
    }

    async fn credentials(&self) -> Result<Option<Credential>> {
        let mut known = self.credentials.lock().await;
        if let Some(credentials) = known.as_ref().filter(|known| known.iter().all(Credential::is_valid)) {
            return Ok(credentials.clone());
        }
        let provider = DefaultCredentialProvider::new();
        let found =
            tokio::time::timeout(CREDENTIALS_WITHIN, provider.provide_credential(&self.context)).await;
        let found = found
            .map_err(|_| Kind::Interrupted.because("the source of the AWS credentials does not answer"))?;
        Ok(known.insert(found.map_err(unusable)?).clone())
    }
}

#[async_trait]
impl Door for Signer {
    async fn authorize(&self, call: &mut Call) -> Result<()> {
        let (region, endpoint) = (self.region().await?, self.settings().await?.endpoint.as_ref());
        call.url = address(&self.bucket, &region, endpoint, &call.url)?;
        let Some(credentials) = self.credentials().await? else { return Ok(()) };
        let request = http::Request::builder().method(&call.method).uri(call.url.as_str()).body(());
        let (mut parts, ()) = request.map_err(|error| Kind::Usage.because(error))?.into_parts();
        parts.headers = std::mem::take(&mut call.headers);
        let signer = RequestSigner::new("s3", &region).with_standard_session_token();
        signer.sign_request(&self.context, &mut parts, Some(&credentials), None).await.map_err(unusable)?;
        call.headers = parts.headers;
        Ok(())
    }

    /// A bucket in another region says which.
    async fn reconsider(&self, call: &Call, answer: Result<&Response, &Setback>) -> Result<bool> {
        let refusal = answer.ok().filter(|response| [301, 400, 403].contains(&response.status().as_u16()));
        let Some(region) =
            refusal.and_then(|response| header(response, REGION)).filter(|region| is_label(region))
        else {
            return Ok(false);
        };
        let signature =
            call.headers.get(reqwest::header::AUTHORIZATION).and_then(|value| value.to_str().ok());
        let was_asked_there =
            signature.unwrap_or(call.url.as_str()).split(['/', '.']).any(|part| part == region);
        *self.told_region.lock() = Some(region.into());
        Ok(!was_asked_there)
    }

    fn how_to_enter(&self) -> String {
        let has_none = self.credentials.try_lock().is_ok_and(|known| matches!(*known, Some(None)));
        let advice = if has_none {
            "no AWS credentials were found: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
        } else {
            "check the AWS credentials, and that they may also list the bucket"
        };
        advice.into()
    }
}

/// Amazon has the bucket in the host's name, unless its certificate would then not fit. Others have it in the path.
fn address(bucket: &str, region: &str, endpoint: Option<&Url>, within: &Url) -> Result<Url> {
    let amazon =
        || format!("s3.{region}.amazonaws.com{}", if region.starts_with("cn-") { ".cn" } else { "" });
    let root = match endpoint {
        Some(endpoint) => format!("{}/{bucket}", endpoint.as_str().trim_end_matches('/')),
        None if !is_label(region) => {
            return Err(Kind::Usage.because("the AWS region is not one like eu-west-1"));
        }
        None if is_label(bucket) => format!("https://{bucket}.{}", amazon()),
        None => format!("https://{}/{bucket}", amazon()),
    };
    let mut url =
        Url::parse(&format!("{root}{}", within.path())).map_err(|error| Kind::Usage.because(error))?;
    url.set_query(within.query());
    Ok(url)
}

fn is_label(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

fn unusable(error: reqsign_core::Error) -> Failure {
    Kind::Denied.because(format!("the AWS settings cannot be used: {}", brief(&error.to_string())))
}

/// Asks the services that give out credentials.
#[derive(Debug)]
struct Sender;

impl HttpSend for Sender {
    async fn http_send(&self, request: http::Request<Bytes>) -> reqsign_core::Result<http::Response<Bytes>> {
        let failed = |error| reqsign_core::Error::unexpected(public::cause(error));
        let unfit = |failure: Failure| reqsign_core::Error::config_invalid(failure.message);
        let mut request = reqwest::Request::try_from(request).map_err(failed)?;
        // An instance's or a container's own service is never behind a proxy. It answers at once, or is not there.
        let is_local = request
            .url()
            .host_str()
            .is_some_and(|host| host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok());
        let proxy = if is_local { None } else { Proxy::for_url(request.url()).map_err(unfit)? };
        *request.timeout_mut() = Some(Duration::from_secs(if is_local { 2 } else { 30 }));
        let response =
            public::client(proxy.as_ref()).map_err(unfit)?.execute(request).await.map_err(failed)?;
        let (status, headers) = (response.status(), response.headers().clone());
        let mut answer = http::Response::new(response.bytes().await.map_err(failed)?);
        (*answer.status_mut(), *answer.headers_mut()) = (status, headers);
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_is_addressed_as_its_server_wants_and_a_key_stays_text() {
        let call = Signer::call(Method::GET, "a b+%/é?#", &[("prefix", "x y&/")]);
        let at = |bucket, region, endpoint: Option<&str>| {
            let url = address(bucket, region, endpoint.map(|text| text.parse().unwrap()).as_ref(), &call.url)
                .unwrap();
            url.as_str().strip_suffix("/a%20b%2B%25/%C3%A9%3F%23?prefix=x%20y%26%2F").unwrap().to_owned()
        };
        assert_eq!(at("disks", "eu-west-1", None), "https://disks.s3.eu-west-1.amazonaws.com");
        assert_eq!(at("my.disks", "cn-north-1", None), "https://s3.cn-north-1.amazonaws.com.cn/my.disks");
        assert_eq!(at("disks", "auto", Some("http://localhost:9000/")), "http://localhost:9000/disks");
    }
}
