//! A release as commands print it.

use blockferry_model::release::{Release, Signature};
use serde_json::{Value, json};

/// It has all that `ssh-keygen -Y verify` needs.
pub fn release_json(Release { statement, signatures }: &Release) -> Value {
    let signature =
        |Signature { text, by, key }: &Signature| json!({"by": by, "key": key, "signature": text});
    json!({
        "tag": statement.tag, "move": statement.number, "by": statement.by, "time": statement.at.to_string(),
        "expires": statement.expires.map(|end| end.to_string()), "namespace": statement.namespace(),
        "statement": statement, "signatures": Vec::from_iter(signatures.iter().map(signature)),
    })
}
