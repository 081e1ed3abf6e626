//! A URL that can be shown without giving away its secrets.

use std::{ffi::OsStr, fmt};

use blockferry_model::failure::{Kind, Result};
use percent_encoding::percent_decode_str;
use reqwest::Url;

/// It is shown without its user, its password and its query, which for a signed URL is a password too.
#[derive(Clone)]
pub struct WebAddress(pub Url);

impl WebAddress {
    pub const HOW_TO_ENTER: &str =
        "give USER:PASSWORD@ before the host, or a signed URL that has not expired";

    /// None if the text is not meant as one. No error quotes it.
    pub fn parse(text: &OsStr) -> Result<Option<Self>> {
        let text = text.to_string_lossy();
        let is_scheme =
            |word: &str| !word.is_empty() && word.chars().all(|letter| letter.is_ascii_alphanumeric());
        let Some((scheme, _)) = text.trim_start().split_once("://").filter(|(scheme, _)| is_scheme(scheme))
        else {
            return Ok(None);
        };
        if !["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
            return Err(Kind::Usage.because(format!(
                "{scheme}:// is not read; give an http:// or https:// URL, or download the file first"
            )));
        }
        let url = Url::parse(&text).map_err(|error| {
            Kind::Usage.because(format!(
                "the URL cannot be read: {error}; percent-encode any / ? or # in a password"
            ))
        })?;
        Ok(Some(Self(url)))
    }

    /// The last part of its path, which may be empty.
    pub fn file_name(&self) -> String {
        let last = self.0.path().rsplit('/').next().unwrap_or_default();
        percent_decode_str(last).decode_utf8_lossy().into()
    }

    /// With its query, and so not to be shown.
    pub fn without_password(&self) -> String {
        format!("{self}?{}", self.0.query().unwrap_or_default())
    }
}

impl fmt::Display for WebAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}{}", self.0.origin().ascii_serialization(), self.0.path())
    }
}
