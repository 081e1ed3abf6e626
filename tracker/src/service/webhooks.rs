//! Posts events to other systems, in order, and never at the cost of the tracker's own work.

use std::{ffi::OsString, time::Duration};

use blockferry_common::net::{
    Pacer,
    web::{Call, Upload, Web, WebAddress},
};
use blockferry_model::{
    failure::{Kind, Result},
    time::Timestamp,
};
use reqwest::{
    Method,
    header::{CONTENT_TYPE, HeaderName},
};
use ring::hmac;
use serde_json::Value;
use tokio::sync::mpsc;

const SECRET: &str = "FERRY_WEBHOOK_SECRET";
const SIGNATURE: HeaderName = HeaderName::from_static("ferry-signature");
const MOST_WAITING: usize = 4096;
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
/// The seconds before each try.
const PAUSES: [u64; 5] = [0, 1, 4, 15, 60];

#[derive(clap::Args)]
pub(crate) struct WebhookOptions {
    /// Post each transfer's end and each step of a roll-out to this URL, as JSON; may be repeated. With
    /// FERRY_WEBHOOK_SECRET set, each is signed
    #[arg(long = "webhook", value_name = "URL", env = "FERRY_WEBHOOK", hide_env_values = true)]
    webhooks: Vec<OsString>,
}

/// A queue for each receiver, so that one which is down holds up no other.
#[derive(Clone, Default)]
pub(crate) struct Webhooks(Vec<(String, mpsc::Sender<String>)>);

impl WebhookOptions {
    pub(crate) fn start(&self) -> Result<Webhooks> {
        let secret = std::env::var_os(SECRET).filter(|secret| !secret.is_empty());
        let key = secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_encoded_bytes()));
        let start = |text: &OsString| {
            let address = WebAddress::parse(text.as_ref())?;
            let WebAddress(url) =
                address.ok_or_else(|| Kind::Usage.because("--webhook takes an http:// or https:// URL"))?;
            // The path of such a URL is often its secret.
            let (shown, (sender, events)) = (url.origin().ascii_serialization(), mpsc::channel(MOST_WAITING));
            let call = Call::new(Method::POST, url).with(CONTENT_TYPE, "application/json");
            tokio::spawn(deliver(call, key.clone(), shown.clone(), events));
            Ok((shown, sender))
        };
        self.webhooks.iter().filter(|text| !text.is_empty()).map(start).collect::<Result<_>>().map(Webhooks)
    }
}

impl Webhooks {
    pub(super) fn post(&self, kind: &str, mut event: Value) {
        event["event"] = kind.into();
        event["id"] = uuid::Uuid::new_v4().to_string().into();
        event["time"] = Timestamp::now().to_string().into();
        for (shown, _) in self.0.iter().filter(|(_, queue)| queue.try_send(event.to_string()).is_err()) {
            tracing::warn!(
                "an event is dropped, since {MOST_WAITING} are waiting for the webhook at {shown}"
            );
        }
    }
}

async fn deliver(call: Call, key: Option<hmac::Key>, shown: String, mut events: mpsc::Receiver<String>) {
    let web = Web::default();
    while let Some(event) = events.recv().await {
        let signature =
            key.as_ref().map(|key| format!("sha256={}", hex::encode(hmac::sign(key, event.as_bytes()))));
        let call =
            Call { upload: Some(Upload { bytes: event.into(), pacer: Pacer::default() }), ..call.clone() };
        let (call, mut trouble) =
            (signature.iter().fold(call, |call, signature| call.with(SIGNATURE, signature)), None);
        for pause in PAUSES {
            tokio::time::sleep(Duration::from_secs(pause)).await;
            let is_final;
            (trouble, is_final) = match tokio::time::timeout(ANSWER_WITHIN, web.send(&call)).await {
                Ok(Ok(answer)) if answer.status().is_success() => (None, true),
                Ok(Ok(answer)) => {
                    (Some(format!("it answered {}", answer.status())), answer.status().as_u16() < 408)
                }
                Ok(Err(setback)) => (Some(setback.failure().to_string()), false),
                Err(_) => (Some("it is silent".into()), false),
            };
            if is_final {
                break;
            }
        }
        trouble
            .into_iter()
            .for_each(|why| tracing::warn!("an event for the webhook at {shown} is dropped: {why}"));
    }
}
