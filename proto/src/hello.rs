//! Carries a [`Hello`] in the metadata of every call and every answer.
//!
//! That takes no round trip. HTTP/2 sends the text once on each connection, and then a byte that stands for it.

use std::sync::LazyLock;

use blockferry_model::hello::Hello;
use tonic::{
    codegen::http::{HeaderMap, HeaderValue},
    metadata::MetadataMap,
};

const METADATA: &str = "ferry-hello";

static OURS: LazyLock<HeaderValue> =
    LazyLock::new(|| Hello::ours().to_string().parse().expect("a version and features are ASCII"));

/// One that is there already is another's, which a relay passes on.
pub fn say(headers: &mut HeaderMap) {
    headers.entry(METADATA).or_insert_with(|| OURS.clone());
}

/// Has the metadata speak for another end.
pub fn pass_on(hello: &Hello, metadata: &mut MetadataMap) {
    if let Ok(text) = hello.to_string().parse() {
        metadata.insert(METADATA, text);
    }
}

pub fn heard(metadata: &MetadataMap) -> Hello {
    metadata.get(METADATA).and_then(|text| text.to_str().ok()).map_or_else(Hello::first_release, Hello::heard)
}
