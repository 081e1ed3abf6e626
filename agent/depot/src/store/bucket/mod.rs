//! A depot in a bucket of S3, or of a server that speaks its protocol.

mod signer;

use std::{
    ops::Range,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use async_trait::async_trait;
use blockferry_common::net::web::Call;
use blockferry_model::failure::{Kind, Result};
use bytes::Bytes;
use reqwest::{
    Method, StatusCode,
    header::{CACHE_CONTROL, CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH},
};
use serde::Deserialize;
use signer::{PAYLOAD, Signer};

use super::{
    Body, Keeper, MOST_PAGES, Manners, Replacement, Revision, Store, endless,
    http::{Http, Reply},
};
use crate::format::{Folder, Key, Name, Object};

pub(super) struct Bucket {
    prefix: String,
    http: Http<Signer>,
    /// The server has refused a conditional write as unknown.
    lacks_conditions: AtomicBool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Page {
    #[serde(default)]
    contents: Vec<Listed>,
    is_truncated: bool,
    next_continuation_token: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    key: String,
    size: u64,
}

impl Bucket {
    pub(super) fn new(name: &str, prefix: &str, manners: Manners) -> Self {
        Self {
            prefix: prefix.into(),
            http: Http::new(Signer::new(name), manners),
            lacks_conditions: false.into(),
        }
    }

    fn call(&self, method: Method, path: &str) -> Call {
        Signer::call(method, &format!("{}{path}", self.prefix), &[])
    }

    /// The server checks the bytes against their name.
    fn upload(&self, path: &str, name: Name, bytes: Bytes) -> Call {
        self.http.upload(self.call(Method::PUT, path).with(PAYLOAD, &name.to_string()), bytes)
    }

    async fn remove(&self, path: &str) -> Result<()> {
        self.http.call(self.call(Method::DELETE, path)).await?.found().map(drop)
    }

    /// Names within the folder, and their sizes.
    async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        let (prefix, mut token, mut files) =
            (format!("{}{folder}/", self.prefix), None::<String>, Vec::new());
        for _ in 0..MOST_PAGES {
            let mut query = vec![("list-type", "2"), ("prefix", &prefix)];
            query.extend(token.as_deref().map(|token| ("continuation-token", token)));
            let reply = self.http.call(Signer::call(Method::GET, "", &query)).await?.success()?;
            let unreadable = || Kind::Other.because("the server's listing cannot be read");
            let page: Page = quick_xml::de::from_reader(&reply.body[..]).map_err(|_| unreadable())?;
            files.extend(
                page.contents
                    .iter()
                    .filter_map(|each| Some((each.key.strip_prefix(&prefix)?.into(), each.size))),
            );
            if !page.is_truncated {
                return Ok(files);
            }
            token = Some(page.next_continuation_token.ok_or_else(unreadable)?);
        }
        Err(endless())
    }
}

/// A key that is not there is no error, but a bucket is.
fn found(reply: Reply) -> Result<Option<Reply>> {
    if reply.status == StatusCode::NOT_FOUND
        && String::from_utf8_lossy(&reply.body).contains("<Code>NoSuchBucket<")
    {
        return Err(Kind::NotFound.because("there is no such bucket; create it, or check AWS_ENDPOINT_URL"));
    }
    reply.found()
}

#[async_trait]
impl Store for Bucket {
    fn read(&self, object: Object, range: Range<u64>) -> Body<'_> {
        self.http.read(self.call(Method::GET, &object.name.path()), object, range)
    }

    fn heeds_ranges(&self) -> bool {
        self.http.heeds_ranges()
    }

    async fn has(&self, object: Object) -> Result<bool> {
        self.http.call(self.call(Method::HEAD, &object.name.path())).await?.shows(object)
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Revision)>> {
        let reply = found(self.http.call(self.call(Method::GET, &key.path())).await?)?;
        Ok(reply.map(|reply| (reply.body.clone(), Revision(reply.header("etag").unwrap_or_default().into()))))
    }

    fn keeper(&self) -> Option<&dyn Keeper> {
        Some(self)
    }
}

#[async_trait]
impl Keeper for Bucket {
    async fn write(&self, object: Object, bytes: Bytes) -> Result<()> {
        let call = self
            .upload(&object.name.path(), object.name, bytes)
            .with(CACHE_CONTROL, "max-age=31536000, immutable");
        self.http.call(call.with(CONTENT_TYPE, "application/octet-stream")).await?.success().map(drop)
    }

    async fn erase(&self, name: Name) -> Result<()> {
        self.remove(&name.path()).await
    }

    async fn put(&self, key: &Key, Replacement { text, replaces, .. }: Replacement<'_>) -> Result<bool> {
        let call = self.upload(&key.path(), Name::of(&text), text);
        let call = call.with(CACHE_CONTROL, "no-cache").with(CONTENT_TYPE, "application/json");
        if !self.lacks_conditions.load(Relaxed) && replaces != Some(&Revision::default()) {
            let (condition, value) =
                replaces.map_or((IF_NONE_MATCH, "*"), |revision| (IF_MATCH, &revision.0));
            let reply = self.http.call(call.clone().with(condition, value)).await?;
            match reply.status.as_u16() {
                409 | 412 => return Ok(false),
                404 if replaces.is_some() => return Ok(false),
                501 => self.lacks_conditions.store(true, Relaxed),
                _ => return reply.success().map(|_| true),
            }
        }
        self.http.call(call).await?.success().map(|_| true)
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        self.remove(&key.path()).await
    }

    async fn keys(&self, folder: Folder) -> Result<Vec<Key>> {
        let files = self.list(folder.name()).await?;
        Ok(files.iter().filter_map(|(name, _)| Key::listed(folder, name.strip_suffix(".json")?)).collect())
    }

    async fn take_stock(&self) -> Result<Vec<Object>> {
        let files = self.list("objects").await?;
        Ok(files
            .into_iter()
            .filter_map(|(name, size)| Some(Object { name: name.parse().ok()?, size }))
            .collect())
    }
}
