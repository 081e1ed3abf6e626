//! Reads a `postgres://` URL and the `PG*` variables, with the meanings that `psql` gives them.

use std::{collections::BTreeMap, fmt, path::Path};

use blockferry_common::failure::{Failure, Kind, Result};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{password, tls::Tls};

/// Each setting that has a variable.
const VARIABLES: [(&str, &str); 19] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("service", "PGSERVICE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("sslcrl", "PGSSLCRL"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
];

/// With these, the primary is chosen among several hosts, and a silent one is noticed within 20 seconds.
const DEFAULTS: [(&str, &str); 7] = [
    ("application_name", "blockferry"),
    ("target_session_attrs", "read-write"),
    ("connect_timeout", "5"),
    ("keepalives_idle", "5"),
    ("keepalives_interval", "5"),
    ("keepalives_retries", "3"),
    ("port", "5432"),
];
const UNACKNOWLEDGED_FOR: std::time::Duration = std::time::Duration::from_secs(20);
const SOCKET_DIRECTORY: &str = "/var/run/postgresql";

type Parameters = BTreeMap<String, String>;

#[derive(Clone)]
pub(crate) struct Settings {
    pub(super) config: Config,
    pub(super) tls: MakeRustlsConnect,
    shown: String,
}

/// With no password.
impl fmt::Display for Settings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown.fmt(formatter)
    }
}

fn wrong(what: impl fmt::Display) -> Failure {
    Kind::Usage.because(format!(
        "the store's URL {what}; write it like postgres://user:password@host:5432/database, \
         with any of @ / ? % & in the password percent-encoded"
    ))
}

impl Settings {
    /// No error quotes the URL, since a mistake can put the password in any part of it.
    pub(crate) fn read(url: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut given = parse(url.trim())?;
        given.retain(|_, value| !value.is_empty());
        let variables = VARIABLES.iter().filter_map(|(key, name)| Some((*key, variable(name)?)));
        let host = (!given.contains_key("hostaddr") && variable("PGHOSTADDR").is_none())
            .then_some(("host", SOCKET_DIRECTORY));
        let defaults = DEFAULTS.into_iter().chain(host).map(|(key, value)| (key, value.to_owned()));
        for (key, value) in variables.chain(defaults).filter(|(_, value)| !value.is_empty()) {
            given.entry(key.into()).or_insert(value);
        }
        if let Some(address) = given.get("hostaddr").cloned() {
            given.entry("host".into()).or_insert(address);
        }
        let home = variable("HOME").unwrap_or_default();
        let (tls, mode) = Tls::take(&mut given, Path::new(&home))?.connector()?;
        let passfile = given.remove("passfile").map_or_else(|| Path::new(&home).join(".pgpass"), Into::into);

        let mut config = configure(&given)?;
        config.ssl_mode(mode);
        if config.get_tcp_user_timeout().is_none() {
            config.tcp_user_timeout(UNACKNOWLEDGED_FOR);
        }
        let part = |key| given.get(key).cloned();
        let user = part("user").or_else(|| variable("USER")).unwrap_or_default();
        let [host, port, database] =
            ["host", "port", "dbname"].map(|key| part(key).unwrap_or_else(|| user.clone()));
        let ports = port.split(',').cycle();
        let servers: Vec<_> = host.split(',').zip(ports).collect();
        if config.get_password().is_none()
            && let Some(password) = password::find(&passfile, &servers, &database, &user)?
        {
            config.password(password);
        }
        let servers: Vec<_> = servers.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        Ok(Self { config, tls, shown: format!("postgres://{user}@{}/{database}", servers.join(",")) })
    }
}

fn configure(given: &Parameters) -> Result<Config> {
    let quoted = |(key, value): (&String, &String)| {
        format!("{key}='{}' ", value.replace('\\', "\\\\").replace('\'', "\\'"))
    };
    given.iter().map(quoted).collect::<String>().parse().map_err(|error: tokio_postgres::Error| {
        // It names the setting, and not its value.
        let cause = std::error::Error::source(&error).map_or_else(String::new, ToString::to_string);
        Kind::Usage.because(format!("the store's URL or a PG* variable cannot be used: {cause}"))
    })
}

fn parse(url: &str) -> Result<Parameters> {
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
    let ports: Vec<_> = match ports.concat().is_empty() {
        true => Vec::new(),
        false => ports.into_iter().map(|port| if port.is_empty() { "5432" } else { port }).collect(),
    };
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let mut parts = vec![
        ("user", user),
        ("password", password),
        ("host", &hosts),
        ("port", &ports),
        ("dbname", database),
    ];
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let is_name = |key: &str| key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
        parts.push(
            pair.split_once('=')
                .filter(|(key, _)| is_name(key))
                .ok_or_else(|| wrong("has a setting that is not NAME=VALUE"))?,
        );
    }
    let decode = |(key, value): (&str, &str)| {
        let value = percent_decode_str(value).decode_utf8().map_err(|_| wrong("is not UTF-8"))?;
        Ok((key.into(), value.into()))
    };
    parts.into_iter().map(decode).collect()
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, port)) => (host, port.strip_prefix(':').unwrap_or(port)),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        Settings::read(url, &|name| {
            variables.iter().find(|(set, _)| *set == name).map(|(_, value)| (*value).into())
        })
    }

    #[test]
    fn the_url_comes_before_the_variables() {
        let variables = [
            ("PGHOST", "h"),
            ("PGPORT", "7"),
            ("PGUSER", "u"),
            ("PGDATABASE", "d"),
            ("PGPASSWORD", "it's \\"),
        ];
        let cases = [
            ("postgres://", "postgres://u@h:7/d", "it's \\"),
            ("postgresql://me:p%40s%2F@db/x\n", "postgres://me@db:7/x", "p@s/"),
            ("postgres://me:p@s+@a:1,[::1]/x", "postgres://me@a:1,::1:5432/x", "p@s+"),
            ("postgres:///x?host=%2Frun&password=a@b&user=me", "postgres://me@/run:7/x", "a@b"),
        ];
        for (url, shown, password) in cases {
            let settings = read(url, &variables).unwrap();
            assert_eq!(settings.to_string(), shown);
            assert_eq!(settings.config.get_password(), Some(password.as_bytes()));
        }
    }

    #[test]
    fn no_mistake_shows_the_password() {
        let mistakes = [
            "mysql://u:hunter2@h/d",
            "host=h password=hunter2",
            "postgres://u:hunter2/x@h/d",
            "postgres://u:12/hunter2@h/d",
            "postgres://u:12?hunter2@h/d",
            "postgres://u:hunter2",
            "postgres://u:hunter2@h/d?sslmode=sure",
            "postgres://u:hunter2@h/d?colour=blue",
            "postgres://u:hunter2%ff@h/d",
        ];
        for url in mistakes {
            let failure = read(url, &[]).map(drop).unwrap_err();
            assert!(failure.kind == Kind::Usage && !failure.message.contains("hunter"), "{url}: {failure}");
        }
    }
}
