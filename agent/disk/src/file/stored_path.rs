//! Paths in JSON, which has room only for UTF-8.
//!
//! A byte that is not UTF-8 is written as a NUL, which no path has, and two hex digits. All else stays as it is.

use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// For where `#[serde(with = "stored_path")]` cannot go, such as the keys of a map.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StoredPath(#[serde(with = "self")] pub PathBuf);

pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    let mut text = String::new();
    for chunk in path.as_os_str().as_bytes().utf8_chunks() {
        text += chunk.valid();
        text.extend(chunk.invalid().iter().map(|byte| format!("\0{byte:02x}")));
    }
    serializer.serialize_str(&text)
}

pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let text = String::deserialize(deserializer)?;
    let mut parts = text.split('\0').map(str::as_bytes);
    let mut bytes = parts.next().unwrap_or_default().to_vec();
    for part in parts {
        let (digits, rest) =
            part.split_at_checked(2).ok_or_else(|| D::Error::custom("a path is cut short"))?;
        bytes.extend(hex::decode(digits).map_err(D::Error::custom)?);
        bytes.extend(rest);
    }
    Ok(OsString::from_vec(bytes).into())
}

/// The same for a list of paths.
pub mod list {
    use super::*;

    pub fn serialize<S: Serializer>(paths: &[PathBuf], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(paths.iter().cloned().map(StoredPath))
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Vec<PathBuf>, D::Error> {
        Ok(Vec::<StoredPath>::deserialize(deserializer)?.into_iter().map(|path| path.0).collect())
    }
}

/// The same for a path that may be absent.
pub mod optional {
    use super::*;

    pub fn serialize<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
        path.clone().map(StoredPath).serialize(serializer)
    }

    pub fn deserialize<'a, D: Deserializer<'a>>(deserializer: D) -> Result<Option<PathBuf>, D::Error> {
        Ok(Option::<StoredPath>::deserialize(deserializer)?.map(|path| path.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn utf8_is_written_as_it_is_and_any_other_bytes_come_back() {
        let cases: [(&[u8], &str); 2] =
            [("/srv/café".as_bytes(), r#""/srv/café""#), (b"/caf\xe9\xff1", r#""/caf\u0000e9\u0000ff1""#)];
        for (bytes, json) in cases {
            let path = StoredPath(OsString::from_vec(bytes.into()).into());
            assert_eq!(serde_json::to_string(&path).unwrap(), json);
            assert_eq!(serde_json::from_str::<StoredPath>(json).unwrap(), path);
        }
        assert!(serde_json::from_str::<StoredPath>(r#""a\u0000e""#).is_err());
    }
}
