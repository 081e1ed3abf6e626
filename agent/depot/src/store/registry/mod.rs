//! A depot in a repository of an OCI registry. Objects are blobs, and each document is an annotation of a manifest.

mod login;

use std::{collections::BTreeMap, ops::Range};

use async_trait::async_trait;
use blockferry_common::net::web::Call;
use blockferry_model::failure::{Kind, Result};
use bytes::Bytes;
use login::Login;
use reqwest::{
    Method, StatusCode, Url,
    header::{ACCEPT, CONTENT_TYPE},
};
use serde::Deserialize;
use serde_json::json;
use tokio::sync::OnceCell;

use super::{
    Body, Keeper, MOST_PAGES, Manners, Replacement, Revision, Store, endless,
    http::{Http, Reply},
};
use crate::format::{Folder, Key, Name, Object, damaged};

const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const ARTIFACT: &str = "application/vnd.blockferry.depot.v1";
const OBJECT: &str = "application/vnd.blockferry.object.v1";
const ANNOTATION: &str = "blockferry.document";
/// The specification's stand-in for a configuration, and for a list of layers that would be empty.
const EMPTY: (&str, &[u8]) = ("application/vnd.oci.empty.v1+json", b"{}");

pub(super) struct Registry {
    /// That of the repository. It ends in a slash.
    root: Url,
    http: Http<Login>,
    has_empty_blob: OnceCell<()>,
}

impl Registry {
    pub(super) fn new(host: &str, repository: &str, manners: Manners) -> Result<Self> {
        let server = if host == "docker.io" { "registry-1.docker.io" } else { host };
        let root = Url::parse(&format!("https://{server}/v2/{repository}/"));
        let root = root.map_err(|error| {
            Kind::Usage.because(format!("the registry's address cannot be read: {error}"))
        })?;
        Ok(Self {
            http: Http::new(Login::new(host, repository, &root), manners),
            root,
            has_empty_blob: OnceCell::new(),
        })
    }

    fn call(&self, method: Method, path: &str) -> Call {
        let mut url = self.root.clone();
        url.set_path(&format!("{}{path}", self.root.path()));
        Call::new(method, url)
    }

    fn blob(&self, method: Method, name: Name) -> Call {
        self.call(method, &format!("blobs/sha256:{name}"))
    }

    async fn manifest(&self, key: &Key) -> Result<Option<Reply>> {
        let call = self.call(Method::GET, &format!("manifests/{}", key.in_registry()));
        self.http.call(call.with(ACCEPT, MANIFEST)).await?.found()
    }

    fn onward(&self, location: Option<&str>) -> Result<Url> {
        let url = location.and_then(|location| self.root.join(location).ok());
        url.ok_or_else(|| Kind::Other.because("the registry did not say where to go on"))
    }
}

#[async_trait]
impl Store for Registry {
    fn read(&self, object: Object, range: Range<u64>) -> Body<'_> {
        self.http.read(self.blob(Method::GET, object.name), object, range)
    }

    fn heeds_ranges(&self) -> bool {
        self.http.heeds_ranges()
    }

    async fn has(&self, object: Object) -> Result<bool> {
        self.http.call(self.blob(Method::HEAD, object.name)).await?.shows(object)
    }

    async fn get(&self, key: &Key) -> Result<Option<(Bytes, Revision)>> {
        #[derive(Deserialize)]
        struct Manifest {
            annotations: BTreeMap<String, String>,
        }
        let Some(reply) = self.manifest(key).await? else { return Ok(None) };
        let manifest = serde_json::from_slice::<Manifest>(&reply.body).ok();
        let text = manifest.and_then(|mut manifest| manifest.annotations.remove(ANNOTATION));
        Ok(Some((text.ok_or_else(|| damaged("its manifest is not a depot's"))?.into(), Revision::default())))
    }

    fn keeper(&self) -> Option<&dyn Keeper> {
        Some(self)
    }
}

#[async_trait]
impl Keeper for Registry {
    async fn write(&self, object: Object, bytes: Bytes) -> Result<()> {
        // An upload that was cut may have used up its session.
        let mut tries = 1..3;
        loop {
            let begin = self.http.upload(self.call(Method::POST, "blobs/uploads/"), Bytes::new());
            let mut url = self.onward(self.http.call(begin).await?.success()?.header("location"))?;
            url.query_pairs_mut().append_pair("digest", &format!("sha256:{}", object.name));
            let call = Call::new(Method::PUT, url).with(CONTENT_TYPE, "application/octet-stream");
            let reply = self.http.call(self.http.upload(call, bytes.clone())).await?;
            if ![400, 404, 416].contains(&reply.status.as_u16()) || tries.next().is_none() {
                return reply.success().map(drop);
            }
        }
    }

    /// A registry that takes no such request collects the blob itself, once no manifest has it.
    async fn erase(&self, name: Name) -> Result<()> {
        let reply = self.http.call(self.blob(Method::DELETE, name)).await?;
        if [400, 405, 501].contains(&reply.status.as_u16()) { Ok(()) } else { reply.found().map(drop) }
    }

    async fn put(&self, key: &Key, Replacement { text, keeps, .. }: Replacement<'_>) -> Result<bool> {
        let empty = Object::of(EMPTY.1);
        let store_empty = || async {
            if self.has(empty).await? { Ok(()) } else { self.write(empty, EMPTY.1.into()).await }
        };
        self.has_empty_blob.get_or_try_init(store_empty).await?;
        let describe = |kind, object: Object| json!({"mediaType": kind, "digest": format!("sha256:{}", object.name), "size": object.size});
        let mut layers = Vec::from_iter(keeps.iter().map(|&object| describe(OBJECT, object)));
        layers.extend(keeps.is_empty().then(|| describe(EMPTY.0, empty)));
        // The title keeps equal documents apart, since deleting a manifest takes every tag that it has.
        let manifest = json!({
            "schemaVersion": 2, "mediaType": MANIFEST, "artifactType": ARTIFACT, "config": describe(EMPTY.0, empty), "layers": layers,
            "annotations": {ANNOTATION: String::from_utf8_lossy(&text), "org.opencontainers.image.title": key.path()},
        });
        let call =
            self.call(Method::PUT, &format!("manifests/{}", key.in_registry())).with(CONTENT_TYPE, MANIFEST);
        self.http.call(self.http.upload(call, manifest.to_string().into())).await?.success().map(|_| true)
    }

    async fn delete(&self, key: &Key) -> Result<()> {
        let Some(manifest) = self.manifest(key).await? else { return Ok(()) };
        let call = self.call(Method::DELETE, &format!("manifests/sha256:{}", Name::of(&manifest.body)));
        let reply = self.http.call(call).await?;
        if reply.status == StatusCode::METHOD_NOT_ALLOWED {
            return Err(Kind::Denied
                .because("the registry does not let manifests be deleted; allow that in its configuration"));
        }
        reply.found().map(drop)
    }

    async fn keys(&self, folder: Folder) -> Result<Vec<Key>> {
        #[derive(Deserialize)]
        struct Page {
            tags: Option<Vec<String>>,
        }
        let (mut call, prefix, mut keys) =
            (self.call(Method::GET, "tags/list"), format!("{}.", folder.name()), Vec::new());
        for number in 0..MOST_PAGES {
            let reply = self.http.call(call).await?;
            // A repository is made by its first upload.
            let Some(reply) = (if number == 0 { reply.found()? } else { Some(reply.success()?) }) else {
                return Ok(keys);
            };
            let page: Page = serde_json::from_slice(&reply.body)
                .map_err(|_| Kind::Other.because("the registry's listing cannot be read"))?;
            keys.extend(
                page.tags.iter().flatten().filter_map(|tag| Key::listed(folder, tag.strip_prefix(&prefix)?)),
            );
            let mut links =
                reply.header("link").unwrap_or_default().split('<').filter_map(|link| link.split_once('>'));
            let Some((next, _)) = links.find(|(_, parameters)| parameters.contains("next")) else {
                return Ok(keys);
            };
            call = Call::new(Method::GET, self.onward(Some(next))?);
        }
        Err(endless())
    }

    async fn take_stock(&self) -> Result<Vec<Object>> {
        Ok(Vec::new())
    }
}
