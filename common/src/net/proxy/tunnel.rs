//! Has a proxy open a byte stream to a host.

use std::{io, net::SocketAddr};

use base64::{Engine, engine::general_purpose::STANDARD};
use blockferry_model::failure::Kind;
use percent_encoding::percent_decode_str;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsConnector;
use tokio_socks::{
    IntoTargetAddr,
    tcp::{Socks4Stream, Socks5Stream},
};

use super::{DEFAULT_PORT, Proxy};
use crate::net::{Stream, public};

const LONGEST_HEADING: usize = 16 << 10;

impl Proxy {
    /// Its own host and port.
    pub(in crate::net) fn authority(&self) -> String {
        let port = self.url.port_or_known_default().unwrap_or(DEFAULT_PORT);
        format!("{}:{port}", self.url.host_str().unwrap_or_default())
    }

    /// `stream` leads to the proxy, and the result to `target`, which is a host and a port.
    pub(in crate::net) async fn tunnel(
        &self,
        stream: Box<dyn Stream>,
        target: &str,
    ) -> io::Result<Box<dyn Stream>> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy();
        let (user, password) =
            (decoded(self.url.username()), decoded(self.url.password().unwrap_or_default()));
        let scheme = self.url.scheme();
        let far = match scheme {
            "http" => return self.connect(stream, target).await,
            "https" => {
                let host = self.url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
                let (tls, host) = (
                    TlsConnector::from(std::sync::Arc::new(public::TLS.clone())),
                    ServerName::try_from(host),
                );
                let stream = tls.connect(host.map_err(io::Error::other)?, stream).await;
                let stream = stream.map_err(|error| io::Error::other(error.to_string()))?;
                return self.connect(Box::new(stream), target).await;
            }
            // With these two, it is for us to look the name up.
            "socks4" | "socks5" => {
                let found = tokio::net::lookup_host(target).await?.min_by_key(SocketAddr::is_ipv6);
                found.ok_or(io::ErrorKind::HostUnreachable)?.into_target_addr()
            }
            _ => target.into_target_addr(),
        };
        let far = far.map_err(io::Error::other)?;
        match (scheme.starts_with("socks5"), user.is_empty()) {
            (true, true) => {
                Socks5Stream::connect_with_socket(stream, far).await.map(Socks5Stream::into_inner)
            }
            (true, false) => Socks5Stream::connect_with_password_and_socket(stream, far, &user, &password)
                .await
                .map(Socks5Stream::into_inner),
            (false, true) => {
                Socks4Stream::connect_with_socket(stream, far).await.map(Socks4Stream::into_inner)
            }
            (false, false) => Socks4Stream::connect_with_userid_and_socket(stream, far, &user)
                .await
                .map(Socks4Stream::into_inner),
        }
        .map_err(|error| match error {
            tokio_socks::Error::NoAcceptableAuthMethods
            | tokio_socks::Error::PasswordAuthFailure(_)
            | tokio_socks::Error::AuthorizationRequired
            | tokio_socks::Error::InvalidAuthValues(_) => self.unauthenticated(),
            tokio_socks::Error::ConnectionNotAllowedByRuleset => self.forbidden(target),
            other => io::Error::other(other),
        })
    }

    /// HTTP's CONNECT.
    async fn connect(&self, mut stream: Box<dyn Stream>, target: &str) -> io::Result<Box<dyn Stream>> {
        let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n");
        if !self.url.username().is_empty() {
            let pair = format!("{}:{}", self.url.username(), self.url.password().unwrap_or_default());
            request += &format!(
                "Proxy-Authorization: Basic {}\r\n",
                STANDARD.encode(Vec::from_iter(percent_decode_str(&pair)))
            );
        }
        stream.write_all((request + "\r\n").as_bytes()).await?;
        stream.flush().await?;
        // A byte at a time, since what follows the heading is the server's.
        let mut heading = Vec::new();
        while !heading.ends_with(b"\n\r\n") && !heading.ends_with(b"\n\n") && heading.len() < LONGEST_HEADING
        {
            heading.push(stream.read_u8().await?);
        }
        let heading = String::from_utf8_lossy(&heading);
        match heading
            .strip_prefix("HTTP/")
            .and_then(|rest| rest.split_whitespace().nth(1)?.parse::<u16>().ok())
        {
            Some(200..300) => Ok(stream),
            Some(401 | 407) => Err(self.unauthenticated()),
            Some(403 | 405) => Err(self.forbidden(target)),
            Some(status) => Err(io::Error::other(format!("it answered {status}"))),
            None => Err(io::Error::other("it does not speak HTTP")),
        }
    }

    fn unauthenticated(&self) -> io::Error {
        io::Error::other(Kind::Denied.because(format!(
            "{self} wants another user or password; write USER:PASSWORD@ before its host, with marks such as @ as %40"
        )))
    }

    fn forbidden(&self, target: &str) -> io::Error {
        io::Error::other(Kind::Denied.because(format!(
            "{self} does not allow {target}; many allow only port 443, and NO_PROXY lists the hosts that need none"
        )))
    }
}
