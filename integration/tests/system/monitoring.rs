//! Metrics, health and logs.

use std::{collections::HashMap, path::Path};

use blockferry_integration::{BLOCK, MIB, Port, Program, args, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::Value;

use crate::{
    access::Realm,
    lab,
    liar::{Damage, Liar},
};

/// The status and the body.
fn get(curl: Program) -> (u16, String) {
    let reply = curl.args(["--silent", "--noproxy", "*", "--write-out", "%{http_code}"]).run().text();
    let (body, status) = reply.split_at(reply.len() - 3);
    (status.parse().unwrap(), body.into())
}

fn plainly(port: &Port, path: &str) -> (u16, String) {
    get(Program::new("curl").args([port.url() + path]))
}

/// Each series, less the daemon's prefix, with its value.
fn scrape(port: &Port, prefix: &str) -> HashMap<String, f64> {
    let (status, body) = plainly(port, "/metrics");
    assert!(status == 200 && body.ends_with("# EOF\n"), "{body}");
    let samples =
        body.lines().filter(|line| !line.starts_with('#')).map(|line| line.rsplit_once(' ').unwrap());
    samples
        .map(|(series, value)| (series.strip_prefix(prefix).unwrap().into(), value.parse().unwrap()))
        .collect()
}

#[test]
fn both_daemons_count_what_the_pushes_report() {
    let (lab, ports) = (lab(), [Port::reserve(), Port::reserve()]);
    let http = |port: &Port| ["--http".into(), port.address().to_string()];
    let tracker = lab.tracker().args(http(&ports[0])).start();
    let hook = ["--on-available", "test \"$FERRY_IMAGE_NAME\" != refused.img"];
    let (paris, front) = (lab.site("paris", &tracker.url()).daemon(), Port::reserve());
    let mut paris = paris.args(http(&ports[1])).args(hook).args(["--advertise", &front.url()]).start();
    let liar = Liar::new(front, paris.url());
    let (of_tracker, of_paris) =
        (|| scrape(&ports[0], "blockferry_tracker_"), || scrape(&ports[1], "blockferry_agent_"));
    let outcome = |outcome| format!("transfers_total{{site=\"paris\",outcome=\"{outcome}\"}}");
    assert_eq!([of_tracker()[&outcome("available")], of_paris()[&outcome("verification")]], [0.0; 2]);

    let dev = lab.site("dev", &tracker.url());
    let push =
        |name, blocks| dev.agent(args!["push", lab.disk(name, &disk::blocks(blocks)), "--to", "paris"]);
    push("1.img", 1..101).succeeds();
    push("2.img", 31..141).succeeds();
    // The first blocks that are sent are damaged, so their span is fetched again.
    liar.tell([Damage::FlippedBit]);
    push("3.img", 201..204).args(["--stage", "--compression", "0"]).succeeds();
    push("refused.img", 301..302).fails(Kind::Other);

    wait_until("the tracker to count the last", || of_tracker()[&outcome("other")] == 1.0);
    for metrics in [of_tracker(), of_paris()] {
        assert_eq!(
            ["available", "reconstitutable", "other"].map(|name| metrics[&outcome(name)]),
            [2.0, 1.0, 1.0]
        );
        let at_paris = |name| metrics[&format!("{name}{{site=\"paris\"}}")];
        assert_eq!(at_paris("reused_bytes_total"), (70 * BLOCK) as f64);
        assert_eq!(at_paris("sent_bytes_total"), (143 * BLOCK) as f64);
        assert_eq!(at_paris("repaired_bytes_total"), (3 * BLOCK) as f64);
        assert_eq!(at_paris("transfer_duration_seconds_count"), 3.0);
        assert!(at_paris("transfer_duration_seconds_sum") > 0.0);
        assert_eq!(metrics["images"], 4.0);
    }
    assert!(of_paris()["network_receive_bytes_total"] > (143 * BLOCK) as f64);
    assert!(of_tracker()["catalog_bytes"] > 0.0);

    let live = || ["production", "paris"].map(|site| of_tracker()[&format!("site_live{{site=\"{site}\"}}")]);
    assert_eq!(live(), [1.0, 1.0]);
    paris.kill();
    wait_until("paris to be missed", || live() == [1.0, 0.0]);
}

#[test]
fn with_tls_metrics_need_credentials_and_health_needs_none() {
    let ports = [Port::reserve(), Port::reserve()];
    let mut realm = Realm::serving(&["--http", &ports[0].address().to_string()]);
    let _paris =
        realm.member("paris", "site").daemon().args(["--http", &ports[1].address().to_string()]).start();
    let [reader, revoked] = ["prometheus", "revoked"].map(|name| realm.enroll(name, "reader"));
    realm.operator(&["revoke", "revoked"]).succeeds();
    let with = |credentials: &Path, port: &Port, host: &str| {
        let (url, to) =
            (format!("https://{host}.blockferry.invalid/metrics"), format!("::{}", port.address()));
        let curl = Program::new("curl").args(["--http1.1", "--connect-to", &to, &url]);
        get(curl.args(args!["--cert", credentials, "--cacert", credentials]))
    };
    for (port, host) in ports.iter().zip(["tracker", "site"]) {
        assert_eq!([with(&reader, port, host).0, with(&revoked, port, host).0], [200, 403]);
        assert_eq!([plainly(port, "/health").0, plainly(port, "/metrics").0], [200, 403]);
    }

    realm.tracker.kill();
    wait_until("paris to say that it is cut off", || plainly(&ports[1], "/health").0 == 503);
    assert!(with(&reader, &ports[1], "site").1.contains("blockferry_agent_connected 0"));
    realm.tracker.restart();
    wait_until("paris to be well again", || plainly(&ports[1], "/health").0 == 200);
}

fn entries(log: &str) -> Vec<Value> {
    let whole = log.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    whole.map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("not JSON: {line}"))).collect()
}

/// The id on the first entry that says this.
fn transfer_of(log: &str, message: &str) -> Option<String> {
    let entry = entries(log).into_iter().find(|entry| entry["message"] == message)?;
    Some(entry["span"]["transfer"].as_str().unwrap().into())
}

#[test]
fn one_id_follows_a_transfer_through_the_tracker_and_both_agents() {
    let lab = lab();
    let tracker = lab.tracker().args(["--log-format", "json"]).start();
    let site = |name| lab.site(name, &tracker.url()).with_env("FERRY_LOG_FORMAT", "json");
    let image = site("dev").add(&lab.disk("web.img", &disk::noise(1, MIB)));
    let (dev, paris) = (site("dev").daemon().start(), site("paris").daemon().start());
    let order = site("laptop").agent(["push", &image, "--to", "paris"]).env("FERRY_LOG", "info").succeeds();

    let id = transfer_of(&order.stderr, "following");
    assert!(id.is_some());
    wait_until("the tracker to log the end", || transfer_of(&tracker.log(), "available").is_some());
    for (daemon, message) in [
        (&tracker, "started"),
        (&dev, "supplying"),
        (&paris, "receiving"),
        (&paris, "available"),
        (&tracker, "available"),
    ] {
        assert_eq!(transfer_of(&daemon.log(), message), id, "{message}");
    }

    let source = lab.disk("next.img", &disk::noise(2, MIB));
    let push = site("ci").agent(args!["push", source, "--log-format", "text"]).env("FERRY_LOG", "info");
    let text = push.succeeds().stderr;
    let next = entries(&tracker.log()).into_iter().rfind(|entry| entry["message"] == "started").unwrap();
    let label = format!("transfer={}", next["span"]["transfer"].as_str().unwrap());
    assert!(text.lines().any(|line| line.contains(&label) && line.contains("supplying")), "{text}");
}

#[test]
fn with_json_logs_the_last_error_is_an_entry_too_whatever_the_level() {
    let lab = lab();
    let add = lab.agent_command(["add", "absent.img", "--log-format", "json"]).env("FERRY_LOG", "off");
    let said = entries(&add.fails(Kind::NotFound).stderr);
    assert!(said.len() == 1 && said[0]["level"] == "ERROR", "{said:?}");
    assert!(said[0]["message"].as_str().unwrap().contains("absent.img"));
}
