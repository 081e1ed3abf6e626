//! Takes a `postgres://` URL apart.

use std::{collections::BTreeMap, fmt};

use blockferry_model::failure::{Failure, Kind, Result};
use percent_encoding::percent_decode_str;

fn wrong(what: impl fmt::Display) -> Failure {
    Kind::Usage.because(format!(
        "the store's URL {what}; write it like postgres://user:password@host:5432/database, \
         with any of @ / ? % & in the password percent-encoded"
    ))
}

/// The settings, by libpq's names. Of two for one name, the later counts.
pub(super) fn parse(url: &str) -> Result<BTreeMap<String, String>> {
    let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.strip_prefix(scheme));
    let rest = rest.ok_or_else(|| wrong("does not begin with postgres://"))?;
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
    let (account, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = account.split_once(':').unwrap_or((account, ""));
    if database.contains('@') {
        return Err(wrong("has an @ after its host"));
    }
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    if ports.iter().any(|port| !port.is_empty() && port.parse::<u16>().is_err()) {
        return Err(wrong("has a port that is no number"));
    }
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts =
        [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let parts = parts.into_iter().filter(|(_, value)| !value.is_empty());
    let parts = parts.map(|(name, value)| Ok((name.into(), decode(value)?)));
    parts.chain(query.split('&').filter(|pair| !pair.is_empty()).map(setting)).collect()
}

fn setting(pair: &str) -> Result<(String, String)> {
    let unfit = || wrong("has a setting that is not NAME=VALUE");
    let (name, value) = pair.split_once('=').ok_or_else(unfit)?;
    let (name, value) = (decode(name)?, decode(value)?);
    let mode = |mode: &str| Ok(("sslmode".into(), mode.into()));
    match name.as_str() {
        "ssl" if value == "true" => mode("require"),
        "requiressl" => mode(if value.starts_with('1') { "require" } else { "prefer" }),
        _ if name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_') => Ok((name, value)),
        _ => Err(unfit()),
    }
}

fn decode(text: &str) -> Result<String> {
    let text = percent_decode_str(text).decode_utf8().map_err(|_| wrong("is not UTF-8"))?;
    if text.contains('\0') { Err(wrong("holds %00")) } else { Ok(text.into()) }
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}
