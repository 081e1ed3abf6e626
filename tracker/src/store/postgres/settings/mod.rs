//! Reads a `postgres://` URL and the `PG*` variables, with the meanings that `psql` gives them.
//!
//! docs/postgresql.md lists where the two differ.

mod password;
mod url;

use std::{fmt, path::PathBuf};

use blockferry_model::failure::{Kind, Result};
use tokio_postgres::{Config, config::ChannelBinding};

use super::{
    parameters::{Parameters, unsupported},
    servers::Server,
    socket::SocketOptions,
    tls::Tls,
};

/// Which of several servers will do.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    Any,
    Primary,
    Writable,
    ReadOnly,
}

#[derive(Clone)]
pub(crate) struct Settings {
    pub(super) servers: Vec<Server>,
    pub(super) shuffled: bool,
    pub(super) wanted: Wanted,
    pub(super) socket: SocketOptions,
    pub(super) tls: Tls,
    /// What every server is told once it has been reached.
    pub(super) login: Config,
    /// Only checked, since the catalog is bytes and not text.
    pub(super) encoding: Option<String>,
    shown: String,
}

/// With no password.
impl fmt::Display for Settings {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.shown.fmt(formatter)
    }
}

impl Settings {
    /// No error quotes the URL, since a mistake can put the password in any part of it.
    pub(crate) fn read(url: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let mut given = Parameters::new(url::parse(url.trim())?, variable);
        let home = variable("HOME").map(PathBuf::from).or_else(dirs::home_dir).unwrap_or_default();
        let user = given.text("user").map_or_else(whoami::username, Ok).map_err(|_| {
            Kind::Usage
                .because("this process's user has no name; give the database's user in the store's URL")
        })?;
        let database = given.text("dbname").unwrap_or_else(|| user.clone());

        let mut servers = Server::take_all(&mut given)?;
        let password = given.text("password");
        let passfile = given.text("passfile").map_or_else(|| home.join(".pgpass"), Into::into);
        for server in &mut servers {
            let listed = || password::find(&passfile, server, &database, &user);
            server.password = if password.is_some() { password.clone() } else { listed()? };
        }
        if given.text("requirepeer").is_some() && servers.iter().any(Server::is_local) {
            return Err(unsupported(
                "requirepeer",
                "keep the socket in a directory that only the server can write to",
            ));
        }
        let wanted = [
            ("read-write", Some(Wanted::Writable)),
            ("any", Some(Wanted::Any)),
            ("primary", Some(Wanted::Primary)),
            ("read-only", Some(Wanted::ReadOnly)),
            ("standby", None),
            ("prefer-standby", None),
        ];
        let no_standby = || unsupported("target_session_attrs for a standby", "a tracker needs the primary");
        let listed: Vec<_> =
            servers.iter().map(|server| format!("{}:{}", server.host, server.port)).collect();
        let settings = Self {
            shuffled: given.choice("load_balance_hosts", &[("disable", false), ("random", true)])?,
            wanted: given.choice("target_session_attrs", &wanted)?.ok_or_else(no_standby)?,
            socket: SocketOptions::take(&mut given)?,
            tls: Tls::take(&mut given, &home, !servers.iter().all(Server::is_local))?,
            login: login(&mut given, &user, &database)?,
            encoding: given.text("client_encoding").filter(|encoding| encoding != "auto"),
            shown: format!("postgres://{user}@{}/{database}", listed.join(",")),
            servers,
        };
        given.refuse_the_rest().map(|()| settings)
    }
}

fn login(given: &mut Parameters, user: &str, database: &str) -> Result<Config> {
    let bindings = [
        ("prefer", ChannelBinding::Prefer),
        ("disable", ChannelBinding::Disable),
        ("require", ChannelBinding::Require),
    ];
    let name = given.text("application_name").or(given.text("fallback_application_name"));
    let mut login = Config::new();
    login.user(user).dbname(database).application_name(name.as_deref().unwrap_or("blockferry"));
    login.channel_binding(given.choice("channel_binding", &bindings)?);
    if let Some(options) = given.text("options") {
        login.options(options);
    }
    Ok(login)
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
            ("postgres://a,b?user=&%75ser=me&dbname=", "postgres://me@a:5432,b:5432/me", "it's \\"),
            ("postgres:///x?host=%2Frun&password=a@b&user=me", "postgres://me@/run:7/x", "a@b"),
        ];
        for (url, shown, password) in cases {
            let settings = read(url, &variables).unwrap();
            assert_eq!(settings.to_string(), shown);
            assert_eq!(settings.servers[0].password.as_deref(), Some(password));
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
