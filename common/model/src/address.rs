//! Where a tracker or a site can be dialled.

use std::{fmt, net::SocketAddr, str::FromStr};

use http::{Uri, uri::Authority};

use crate::failure::{Failure, Kind, Result};

const DEFAULT_PORT: u16 = 7420;

/// A host and port. Credentials, not the scheme, turn TLS on; `https` only insists on them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Url {
    authority: String,
    https: bool,
}

impl Url {
    pub fn of(address: SocketAddr, https: bool) -> Self {
        Self { authority: address.to_string(), https }
    }

    /// From what [`Self::authority`] and [`Self::insists_on_tls`] gave.
    pub fn at(authority: &str, https: bool) -> Option<Self> {
        authority.parse::<Authority>().ok().map(|_| Self { authority: authority.into(), https })
    }

    /// The host and the port.
    pub fn authority(&self) -> &str {
        &self.authority
    }

    pub fn insists_on_tls(&self) -> bool {
        self.https
    }
}

impl FromStr for Url {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let wrong =
            || Kind::Usage.because(format!("{text:?} is not an address like http://host:{DEFAULT_PORT}"));
        let uri: Uri = text.trim().parse().map_err(|_| wrong())?;
        let authority = uri.authority().ok_or_else(wrong)?;
        let port = match authority.as_str().strip_prefix(authority.host()).ok_or_else(wrong)? {
            "" => DEFAULT_PORT,
            _ => authority.port_u16().ok_or_else(wrong)?,
        };
        let plain =
            matches!(uri.scheme_str(), None | Some("http" | "https")) && matches!(uri.path(), "" | "/");
        if !plain || !is_host(authority.host()) || text.len() > 300 {
            return Err(wrong());
        }
        Ok(Self {
            authority: format!("{}:{port}", authority.host()),
            https: uri.scheme_str() == Some("https"),
        })
    }
}

/// A name, an IPv4 address, or an IPv6 address in brackets. `Uri` lets much else pass.
fn is_host(text: &str) -> bool {
    let made_of = |text: &str, punctuation: &str| {
        !text.is_empty()
            && text.chars().all(|each| each.is_ascii_alphanumeric() || punctuation.contains(each))
    };
    match text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inner) => made_of(inner, ":.%"),
        None => made_of(text, ".-_"),
    }
}

impl fmt::Display for Url {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}://{}", if self.https { "https" } else { "http" }, self.authority)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    /// On the tracker's port, by whatever address each client reaches that.
    Tracker,
    Url(Url),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_read_with_or_without_scheme_and_port() {
        let cases = [
            ("localhost:1", "http://localhost:1"),
            ("https://prod.example/", "https://prod.example:7420"),
            ("http://[::1]:9", "http://[::1]:9"),
        ];
        for (text, read) in cases {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), read);
        }
        for text in
            ["", "ftp://a", "http://a/path", "http://a:99999", "http://user@a", "a b", "/tmp/x", "a[:]"]
        {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
