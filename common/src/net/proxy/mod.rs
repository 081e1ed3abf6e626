//! Chooses a proxy from the environment, by curl's rules.

mod tunnel;

use std::{fmt, net::IpAddr};

use blockferry_model::failure::{Kind, Result};
use ipnet::IpNet;
use reqwest::Url;

const SCHEMES: [&str; 6] = ["http", "https", "socks4", "socks4a", "socks5", "socks5h"];
const DEFAULT_PORT: u16 = 1080;

#[derive(Clone)]
pub struct Proxy {
    /// It may hold a password.
    pub(super) url: Url,
    variable: &'static str,
}

impl Proxy {
    pub fn for_url(url: &Url) -> Result<Option<Self>> {
        choose(url, |name| std::env::var(name).ok())
    }

    /// The same, except that no other machine is asked for this one's loopback. Variables are set for a whole machine.
    pub(super) fn for_party(url: &Url) -> Result<Option<Self>> {
        match Self::for_url(url) {
            Err(_) if is_loopback(url) => Ok(None),
            chosen => Ok(chosen?.filter(|proxy| !is_loopback(url) || is_loopback(&proxy.url))),
        }
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the proxy in {}", self.variable)
    }
}

pub fn is_loopback(url: &Url) -> bool {
    url.host_str().is_some_and(|host| is_exempt(host, "localhost,127.0.0.0/8,::1,0.0.0.0,::"))
}

fn choose(url: &Url, variable: impl Fn(&str) -> Option<String>) -> Result<Option<Proxy>> {
    let first = |names: &[&'static str]| {
        names.iter().find_map(|&name| Some((variable(name).filter(|value| !value.is_empty())?, name)))
    };
    if first(&["no_proxy", "NO_PROXY"])
        .is_some_and(|(list, _)| is_exempt(url.host_str().unwrap_or_default(), &list))
    {
        return Ok(None);
    }
    // HTTP_PROXY is left out: a web server sets it from a request's header for the programs that it runs.
    let own: &[_] = if url.scheme() == "https" { &["https_proxy", "HTTPS_PROXY"] } else { &["http_proxy"] };
    let Some((value, name)) = first(own).or_else(|| first(&["all_proxy", "ALL_PROXY"])) else {
        return Ok(None);
    };
    // Its value may hold a password.
    let unfit = || {
        Kind::Usage
            .because(format!("{name} names no proxy; write it like http://HOST:PORT or socks5h://HOST:PORT"))
    };
    parse(value.trim()).map(|url| Some(Proxy { url, variable: name })).ok_or_else(unfit)
}

fn parse(value: &str) -> Option<Url> {
    let (scheme, rest) = value.split_once("://").unwrap_or(("http", value));
    let mut proxy = Url::parse(&format!("{scheme}://{rest}")).ok()?;
    // A URL forgets a port that is its scheme's own, and under a made-up scheme none is.
    if Url::parse(&format!("proxy://{rest}")).ok()?.port().is_none() && proxy.scheme() != "https" {
        proxy.set_port(Some(DEFAULT_PORT)).ok()?;
    }
    SCHEMES.contains(&proxy.scheme()).then_some(proxy)
}

/// `list` is `*`, or names, addresses and networks. A name stands for all below it too.
fn is_exempt(host: &str, list: &str) -> bool {
    let host = host.trim_matches(['[', ']']).trim_end_matches('.');
    let fits = |entry: &str| match host.parse::<IpAddr>() {
        Ok(address) => {
            entry.parse() == Ok(address) || entry.parse::<IpNet>().is_ok_and(|net| net.contains(&address))
        }
        Err(_) => {
            let name = entry.trim_matches('.').to_ascii_lowercase();
            !name.is_empty()
                && host.strip_suffix(&name).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
        }
    };
    list == "*" || list.split([',', ' ', '\t']).any(fits)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chosen(url: &str, environment: &str) -> String {
        let variable = |name: &str| {
            environment
                .split(';')
                .find_map(|pair| Some(pair.strip_prefix(name)?.strip_prefix('=')?.to_owned()))
        };
        choose(&url.parse().unwrap(), variable).unwrap().map_or(String::new(), |proxy| proxy.url.into())
    }

    #[test]
    fn the_variables_count_in_curls_order_and_with_its_defaults() {
        for (url, environment, proxy) in [
            ("http://a", "http_proxy=p:1;all_proxy=q:2", "http://p:1/"),
            ("http://a", "HTTP_PROXY=p:1;https_proxy=p:1", ""),
            ("https://a", "HTTPS_PROXY=p:1;https_proxy=q:2", "http://q:2/"),
            ("https://a", "https_proxy=;HTTPS_PROXY=http://p:80", "http://p/"),
            ("https://a", "http_proxy=p:1;ALL_PROXY=socks5h://q", "socks5h://q:1080"),
            ("http://a", "http_proxy=me:secret@p", "http://me:secret@p:1080/"),
            ("http://a", "http_proxy=p:1;NO_PROXY=a;no_proxy=b", "http://p:1/"),
        ] {
            assert_eq!(chosen(url, environment), proxy, "{environment}");
        }
    }

    #[test]
    fn a_host_is_exempt_by_its_domain_or_its_network() {
        for (host, list, exempt) in [
            ("files.example", "*", true),
            ("10.1.2.3", "*", true),
            ("files.example", "other, .EXAMPLE.", true),
            ("example.", "other .example", true),
            ("badexample", "example,,", false),
            ("10.1.2.3", "10.0.0.0/8", true),
            ("10.1.2.3", "2.3,10.1.2.30,11.0.0.0/8", false),
            ("[::1]", "::1", true),
        ] {
            assert_eq!(is_exempt(host, list), exempt, "{host} in {list}");
        }
    }
}
