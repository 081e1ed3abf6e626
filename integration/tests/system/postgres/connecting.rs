//! How a tracker reaches its database, and what it says when it cannot.

use std::{fs, os::unix::fs::PermissionsExt};

use blockferry_common::net::{SITE_HOST, pem};
use blockferry_integration::{BLOCK, Port, Postgres, disk};
use blockferry_model::failure::Kind;

use super::tracker;
use crate::lab;

#[test]
fn the_password_comes_from_the_url_a_variable_or_a_file_and_is_never_shown() {
    let (lab, database) = (lab(), Postgres::start());
    let (url, port) = (database.url(), database.address().port().to_string());
    let mut running = tracker(&lab, "tracker", &url).args(["--tls"]).env("FERRY_LOG", "trace").start();
    let mut shown = vec![running.terminate().stderr, fs::read_to_string(lab.path("tracker/store")).unwrap()];
    let key = fs::read_to_string(lab.path("tracker/authority/ca.key")).unwrap();
    let key_as_logged = format!("{:?}", &key.as_bytes()[..20]);
    assert!(!shown[0].contains("PRIVATE KEY") && !shown[0].contains(key_as_logged.trim_matches(['[', ']'])));

    let check = |store: &str| lab.tracker_command(["check"]).env("FERRY_STORE", store);
    let bare = check("postgres://").env("PGHOST", "127.0.0.1").env("PGPORT", &port);
    let bare = bare.env("PGUSER", Postgres::USER).env("PGDATABASE", "postgres");
    bare.fails(Kind::Denied).saying("PGPASSWORD");
    bare.clone().env("PGPASSWORD", Postgres::PASSWORD).succeeds();
    let lines = format!("elsewhere:*:*:*:wrong\r\n127.0.0.1:{port}:*:ferry:{}\r\n", Postgres::PASSWORD);
    fs::write(lab.path(".pgpass"), lines).unwrap();
    fs::set_permissions(lab.path(".pgpass"), fs::Permissions::from_mode(0o600)).unwrap();
    bare.succeeds();

    let nowhere = Port::reserve();
    check(&url.replace('@', &format!("@{},", nowhere.address()))).succeeds();
    let failures = [
        (url.replace("ferry:", "nobody:"), Kind::Denied, "password"),
        (format!("{url}-other"), Kind::NotFound, "createdb"),
        (Postgres::url_at(nowhere.address()), Kind::Interrupted, "check that the server runs"),
        (url.replace("postgres://", "mysql://"), Kind::Usage, "postgres://"),
        (format!("{url}?sslmode=require"), Kind::Denied, "TLS"),
    ];
    shown.extend(failures.map(|(url, kind, advice)| check(&url).fails(kind).saying(advice).stderr));
    shown.push(check(&url).args(["--help"]).succeeds().text());
    shown.iter().for_each(|text| assert!(!text.contains(Postgres::PASSWORD), "{text}"));
}

#[test]
fn tls_checks_as_much_as_sslmode_says_and_a_certificate_can_stand_for_the_password() {
    let (lab, mut database) = (lab(), Postgres::start());
    // A tracker's authority is as good as any other for making certificates.
    for (name, data) in [("server", "ours"), (Postgres::USER, "ours"), ("other", "theirs")] {
        lab.tracker_command(["enroll", name, "--role", "site", "--data", data]).succeeds();
    }
    let text = |name| fs::read_to_string(lab.path(name)).unwrap();
    let both = database.file("server.pem", &text("server.pem"));
    let root = database.file("root.pem", &text("ours/authority/ca.pem"));
    for (setting, file) in [("ssl_cert_file", &both), ("ssl_key_file", &both), ("ssl_ca_file", &root)] {
        database.sql(&format!("ALTER SYSTEM SET {setting} = '{}'", file.display()));
    }
    database.sql("ALTER SYSTEM SET ssl = on");
    database
        .file("data/pg_hba.conf", "hostssl postgres all all scram-sha-256\nhostssl template1 all all cert\n");
    database.restart();
    drop(tracker(&lab, "tracker", &database.url()).start());

    let check =
        |settings: &str| lab.tracker_command(["check", "--store", &format!("{}?{settings}", database.url())]);
    let (ours, named) = ("sslrootcert=ours/authority/ca.pem", format!("hostaddr=127.0.0.1&host={SITE_HOST}"));
    check("sslmode=disable").fails(Kind::Denied);
    check("sslmode=require&channel_binding=require").succeeds();
    check(&format!("sslmode=verify-ca&{ours}")).succeeds();
    check("sslrootcert=theirs/authority/ca.pem")
        .env("PGSSLMODE", "verify-ca")
        .fails(Kind::Denied)
        .saying("certificate");
    check(&format!("sslmode=verify-full&{ours}")).fails(Kind::Denied).saying("not valid for name");
    check(&format!("sslmode=verify-full&{ours}&{named}")).succeeds();
    check("sslmode=verify-full").fails(Kind::Usage).saying("sslrootcert");
    fs::write(lab.path("pinned.pem"), &pem::sections(&text("server.pem"), "CERTIFICATE")[0]).unwrap();
    check("sslmode=verify-ca&sslrootcert=pinned.pem").succeeds();

    let by_certificate =
        tracker(&lab, "second", &format!("postgres://ferry@{}/template1", database.address()));
    by_certificate.program().fails(Kind::Denied);
    by_certificate.env("PGSSLCERT", "ferry.pem").env("PGSSLKEY", "ferry.pem").start();
}

#[test]
fn a_role_that_only_owns_the_schema_will_do_and_a_newer_schema_is_refused_untouched() {
    let (lab, database) = (lab(), Postgres::start());
    database.sql("CREATE ROLE modest LOGIN PASSWORD 'p'");
    let modest = || tracker(&lab, "tracker", &format!("postgres://modest:p@{}/postgres", database.address()));
    modest().program().fails(Kind::Other).saying("permission denied");
    database.sql("CREATE SCHEMA blockferry AUTHORIZATION modest");
    let running = modest().start();
    lab.site("dev", &running.url()).add(&lab.disk("web.img", &disk::noise(1, BLOCK)));
    drop(running);

    database.sql("INSERT INTO blockferry.migrations VALUES (999)");
    let rows = || database.sql("SELECT xmin, * FROM blockferry.meta ORDER BY key");
    let before = rows();
    modest().program().fails(Kind::Other).saying("upgrade Blockferry");
    assert_eq!(rows(), before);
}
