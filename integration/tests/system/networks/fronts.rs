//! The manual's configurations of HAProxy and nginx. Only their ports, names and paths are others.

use std::fs;

use blockferry_integration::{Port, Process, Program, args, disk};
use blockferry_model::failure::Kind;

use super::assert_all_works;
use crate::{
    access::Realm,
    fleet::agent,
    manual::{block, page},
};

fn configuration(heading: &str, realm: &Realm, port: &Port) -> String {
    let text = block(&page("docs/networks.md"), heading)
        .1
        .replace("127.0.0.1:7420", &realm.tracker.address().to_string());
    text.replace("0.0.0.0:443", &port.address().to_string())
        .replace("/etc/ssl/", "")
        .replace("ferry.example", "localhost")
}

fn by_name(port: &Port) -> String {
    format!("https://localhost:{}", port.address().port())
}

#[test]
fn haproxy_routes_to_the_tracker_by_either_of_its_names() {
    let (realm, port) = (Realm::new(), Port::reserve());
    let start = |text: &str| {
        fs::write(realm.lab.path("haproxy.cfg"), text).unwrap();
        Program::server("haproxy").args(args!["-db", "-f", realm.lab.path("haproxy.cfg")]).listening(&port)
    };
    let text = configuration("A load balancer that routes by name", &realm, &port);
    let without = |name: &str| start(&text.replace(name, "other.example"));
    let balancer = without(".blockferry.invalid");
    assert_all_works(&realm, |name| realm.lab.site(name, &by_name(&port)));
    let list = |url: &str| agent(&realm.lab.site("ci", url), "list").env("FERRY_CREDENTIALS", "ci.pem");
    list(&port.url()).fails(Kind::Interrupted);

    drop(balancer);
    let _balancer = without("localhost");
    for url in [by_name(&port), port.url()] {
        list(&url).succeeds();
    }
}

fn nginx(realm: &Realm, port: &Port) -> Process {
    realm.lab.sh("cp tracker/authority/ca.pem blockferry-ca.pem
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost \
            -addext subjectAltName=DNS:localhost -keyout localhost.key -out localhost.pem");
    let temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"))
        .concat();
    let server = configuration("A proxy that ends TLS", realm, port);
    let text = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {temporaries} {server} }}"
    );
    fs::write(realm.lab.path("nginx.conf"), text).unwrap();
    Program::server("nginx")
        .args(args!["-e", "stderr", "-c", "nginx.conf", "-p", realm.lab.path("")])
        .listening(port)
}

#[test]
fn behind_nginx_tokens_carry_roles_revocations_and_long_pushes() {
    let (realm, port) = (Realm::serving(&["--tokens"]), Port::reserve());
    let _nginx = nginx(&realm, &port);
    let machine = |name: &str| {
        realm
            .lab
            .site(name, &by_name(&port))
            .with_env("SSL_CERT_FILE", "localhost.pem")
            .with_env("FERRY_TOKENS", "true")
    };
    assert_all_works(&realm, machine);

    let ci = machine("ci").with_env("FERRY_CREDENTIALS", "ci.pem");
    let source = realm.lab.disk("slow", &disk::noise(9, 1_300_000));
    agent(&ci, "push slow --tag slow --limit 100kB --retry-for 0s").succeeds();
    disk::assert_same(&source, &realm.tagged("slow"));
    ci.tracker(["check"]).fails(Kind::Denied).saying("needs the role admin");
    agent(&ci, "list").without_env("FERRY_TOKENS").fails(Kind::Denied).saying("--tokens");
    agent(&ci, "list").env("SSL_CERT_FILE", "blockferry-ca.pem").fails(Kind::Denied).saying("SSL_CERT_FILE");
    agent(&ci, "list").shifted(3600).fails(Kind::Denied).saying("compare the two clocks");
    realm
        .lab
        .tracker_command(["enroll", "ci", "--role", "admin", "--data", "other", "-o", "foreign.pem"])
        .succeeds();
    agent(&ci, "list")
        .env("FERRY_CREDENTIALS", "foreign.pem")
        .fails(Kind::Denied)
        .saying("not one of credentials");
    realm.operator(&["revoke", "ci"]).succeeds();
    agent(&ci, "list").fails(Kind::Denied).saying("revoked");
}

#[test]
fn a_tracker_takes_no_token_unless_it_was_told_to() {
    let (realm, port) = (Realm::new(), Port::reserve());
    let (_nginx, credentials) = (nginx(&realm, &port), realm.enroll("ci", "publisher"));
    let list =
        agent(&realm.lab.site("ci", &by_name(&port)), "list --tokens").env("SSL_CERT_FILE", "localhost.pem");
    list.env("FERRY_CREDENTIALS", credentials).fails(Kind::Denied).saying("takes no tokens");
    realm
        .lab
        .tracker_in(realm.lab.path("plain"))
        .args(["--tokens"])
        .program()
        .fails(Kind::Usage)
        .saying("need --tls");
}
