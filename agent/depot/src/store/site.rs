//! A depot's directory as any static web server gives it out.

use std::ops::Range;

use async_trait::async_trait;
use blockferry_common::net::web::{Call, Setback, WebAddress};
use blockferry_model::failure::Result;
use bytes::Bytes;
use reqwest::{Method, Response, Url, header::CACHE_CONTROL};

use super::{
    Body, Keeper, Manners, Revision, Store,
    http::{Door, Http},
};
use crate::format::{Key, Object};

pub(super) struct Site {
    /// Its password and its query go with every request.
    root: Url,
    http: Http<Open>,
}

struct Open;

#[async_trait]
impl Door for Open {
    async fn authorize(&self, _: &mut Call) -> Result<()> {
        Ok(())
    }

    async fn reconsider(&self, _: &Call, _: Result<&Response, &Setback>) -> Result<bool> {
        Ok(false)
    }

    fn how_to_enter(&self) -> String {
        format!("{}. A public bucket also answers so for what it does not have", WebAddress::HOW_TO_ENTER)
    }
}

impl Site {
    pub(super) fn new(address: &WebAddress, manners: Manners) -> Self {
        Self { root: address.0.clone(), http: Http::new(Open, manners) }
    }

    fn call(&self, method: Method, path: &str) -> Call {
        let mut url = self.root.clone();
        url.set_path(&format!("{}/{path}", self.root.path().trim_end_matches('/')));
        Call::new(method, url)
    }
}

#[async_trait]
impl Store for Site {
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
        let reply =
            self.http.call(self.call(Method::GET, &key.path()).with(CACHE_CONTROL, "no-cache")).await?;
        Ok(reply.found()?.map(|reply| (reply.body, Revision::default())))
    }

    fn keeper(&self) -> Option<&dyn Keeper> {
        None
    }
}
