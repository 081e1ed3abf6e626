//! The settings as text. Each is taken out by the code that heeds it, and any that is left is refused by name.

use std::collections::BTreeMap;

use blockferry_model::failure::{Failure, Kind, Result};

/// Each setting that has a variable.
const VARIABLES: [(&str, &str); 30] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("client_encoding", "PGCLIENTENCODING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("min_protocol_version", "PGMINPROTOCOLVERSION"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("user", "PGUSER"),
];

/// These change nothing here. Servers no longer compress, an encrypted key is refused where it is read, and so is a
/// server that asks for Kerberos.
const IDLE: [&str; 6] =
    ["gssdelegation", "gsslib", "krbsrvname", "max_protocol_version", "sslcompression", "sslpassword"];

/// These are accepted only with a value that asks for nothing.
const ONLY: [(&str, &[&str]); 3] = [
    ("gssencmode", &["disable", "prefer"]),
    ("min_protocol_version", &["3.0"]),
    ("replication", &["false", "off", "no", "0"]),
];

pub(super) struct Parameters(BTreeMap<String, String>);

impl Parameters {
    /// A variable counts where the URL does not name its setting. An empty value asks for the default.
    pub(super) fn new(
        mut given: BTreeMap<String, String>,
        variable: &dyn Fn(&str) -> Option<String>,
    ) -> Self {
        // `psql` refuses these when empty, and their defaults may be weaker than what a variable demands.
        given.retain(|name, value| {
            !(value.is_empty() && ["sslmode", "channel_binding"].contains(&name.as_str()))
        });
        let variables = VARIABLES.iter().filter_map(|(name, spelled)| Some((*name, variable(spelled)?)));
        let required = variable("PGREQUIRESSL").filter(|value| value.starts_with('1'));
        let required = required.map(|_| ("sslmode", "require".into()));
        for (name, value) in variables.chain(required).filter(|(_, value)| !value.is_empty()) {
            given.entry(name.into()).or_insert(value);
        }
        given.retain(|_, value| !value.is_empty());
        Self(given)
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub(super) fn text(&mut self, name: &str) -> Option<String> {
        self.0.remove(name)
    }

    /// A negative one counts as zero.
    pub(super) fn number(&mut self, name: &str) -> Result<Option<u32>> {
        let parse = |text: String| text.trim().parse::<i32>().map_err(|_| invalid(name, "a whole number"));
        Ok(self.text(name).map(parse).transpose()?.map(|number| number.max(0).unsigned_abs()))
    }

    /// The first of the choices is the default.
    pub(super) fn choice<T: Copy>(&mut self, name: &str, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text(name);
        let fits = |(word, _): &&(&str, T)| text.as_ref().is_none_or(|text| text.eq_ignore_ascii_case(word));
        choices.iter().find(fits).map(|(_, value)| *value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
            invalid(name, &format!("one of {}", words.join(", ")))
        })
    }

    pub(super) fn refuse_the_rest(self) -> Result<()> {
        for (name, value) in self.0.iter().filter(|(name, _)| !IDLE.contains(&name.as_str())) {
            match ONLY.iter().find(|(known, _)| known == name) {
                Some((_, values)) if values.contains(&value.to_ascii_lowercase().as_str()) => {}
                Some((_, values)) => {
                    return Err(unsupported(name, &format!("it can only be {}", values.join(" or "))));
                }
                None => return Err(unsupported(name, "check its spelling, or leave it out")),
            }
        }
        Ok(())
    }
}

fn named(name: &str) -> String {
    let variable = VARIABLES.iter().find(|(known, _)| *known == name);
    variable.map_or_else(|| name.into(), |(_, variable)| format!("{name} (or {variable})"))
}

pub(super) fn invalid(name: &str, must_be: &str) -> Failure {
    Kind::Usage.because(format!("the store's setting {} must be {must_be}", named(name)))
}

pub(super) fn unsupported(name: &str, advice: &str) -> Failure {
    Kind::Usage.because(format!("the store's setting {} is not supported; {advice}", named(name)))
}
