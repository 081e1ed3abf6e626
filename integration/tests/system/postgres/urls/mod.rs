//! Tables of URLs and variables, each tried with the real `psql` and with the tracker. The server's log says
//! what became of both.

mod certificates;
mod settings;

use std::{fs, os::unix::fs::PermissionsExt};

use blockferry_integration::{Lab, Postgres, Program};

use super::tracker;

/// What a row must lead to.
#[derive(Clone, Copy, Debug)]
enum Both {
    /// Both connect alike, and the server describes that with these words, among others.
    Connect(&'static str),
    /// Neither does, and the tracker says this.
    Fail(&'static str),
    /// `psql` connects, and the tracker refuses with these words.
    Differ(&'static str),
}

const PLAIN: Both = Both::Connect("(plain)");
const TLS_1_2: Both = Both::Connect("TLSv1.2");
const TLS_1_3: Both = Both::Connect("TLSv1.3");

const ANY_WAY: &str = "host all all all scram-sha-256\nlocal all all scram-sha-256\n";

/// A server that has a catalog, and a home directory for both clients.
struct Bench {
    database: Postgres,
    lab: Lab,
}

impl Bench {
    fn new() -> Self {
        let (lab, database) = (crate::lab(), Postgres::start());
        drop(tracker(&lab, "tracker", &database.url()).start());
        fs::create_dir(lab.path(".postgresql")).unwrap();
        Self { database, lab }
    }

    /// Restarts the server with these lines for `postgresql.conf` and `pg_hba.conf`.
    fn serve(&mut self, settings: &str, access: &str) {
        let directory = self.database.directory().display();
        let usual =
            format!("log_connections = on\nlog_line_prefix = '%h '\nunix_socket_directories = '{directory}'");
        self.database.file("data/postgresql.auto.conf", &format!("{usual}\n{settings}\n"));
        self.database.file("data/pg_hba.conf", access);
        self.database.restart();
    }

    fn write_private(&self, name: &str, text: &str) {
        fs::write(self.lab.path(name), self.fill_in(text)).unwrap();
        fs::set_permissions(self.lab.path(name), fs::Permissions::from_mode(0o600)).unwrap();
    }

    fn fill_in(&self, text: &str) -> String {
        text.replace("{url}", "postgres://{account}@127.0.0.1:{port}/postgres")
            .replace("{account}", "ferry:{password}")
            .replace("{password}", Postgres::PASSWORD)
            .replace("{port}", &self.database.address().port().to_string())
            .replace("{socket}", &self.database.directory().display().to_string().replace('/', "%2F"))
    }

    /// A row is a URL, after any variables as a shell takes them.
    #[track_caller]
    fn hold(&self, rows: &[(impl AsRef<str>, Both)]) {
        let wrong: Vec<_> = rows.iter().filter_map(|(row, both)| self.fault(row.as_ref(), *both)).collect();
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }

    fn fault(&self, row: &str, expected: Both) -> Option<String> {
        let filled = self.fill_in(row);
        let (variables, url) = filled.rsplit_once(' ').unwrap_or(("", &filled));
        let run = |program: Program| {
            let program = program.in_directory(self.lab.path("")).env("HOME", self.lab.path(""));
            let variables = variables.split(' ').filter_map(|variable| variable.split_once('='));
            let before = self.database.log().len();
            let outcome = variables.fold(program, |program, (name, value)| program.env(name, value)).run();
            let session = outcome.status.success().then(|| last_session(&self.database.log()[before..]));
            session.ok_or(outcome.stderr)
        };
        let theirs = run(Postgres::psql(url, "SELECT 1"));
        let ours = run(self.lab.tracker_command(["check", "--store", url]));
        let holds = match (expected, &theirs, &ours) {
            (Both::Connect(words), Ok(theirs), Ok(ours)) => theirs == ours && ours.contains(words),
            (Both::Fail(words), Err(_), Err(said)) | (Both::Differ(words), Ok(_), Err(said)) => {
                said.contains(words) && !said.contains(Postgres::PASSWORD)
            }
            _ => false,
        };
        (!holds).then(|| format!("{row}: {expected:?}\n  psql: {theirs:?}\n  tracker: {ours:?}"))
    }
}

/// Where it came from, its user and database, any name but the program's own, and its version of TLS.
fn last_session(log: &str) -> String {
    let Some(line) = log.lines().rfind(|line| line.contains("connection authorized")) else {
        return "another server".into();
    };
    let line = line.replace(" application_name=psql", "").replace(" application_name=blockferry", "");
    line.split_once(", cipher").map_or_else(|| format!("{line} (plain)"), |(start, _)| start.into())
}
