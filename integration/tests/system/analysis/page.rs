//! The web page, in a real browser.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use blockferry_integration::{Browser, Link, MIB, Port, Relay, args, disk, wait_until};
use blockferry_model::{failure::Kind, units::size};
use serde_json::json;

use crate::lab;

const MARKUP: &str = "<img src=x onerror=\"document.title='run'\">&amp;</title>";

#[test]
fn the_page_follows_a_real_push_without_being_reloaded() {
    let (lab, port) = (lab(), Port::reserve());
    let tracker = lab.tracker().args(["--http", &port.address().to_string()]).start();
    let relay = Relay::new(tracker.address(), Link::default());
    let dev = lab.site("dev", &relay.url());
    let mut browser = Browser::start(&lab.path("browser"));
    browser.open(&port.url());
    assert!(browser.texts("#images")[0].contains("No images yet"));
    browser.evaluate("window.neverReloaded = true");

    let old = disk::noise(1, MIB);
    dev.agent(args!["push", lab.disk("old", &old), "--tag", "web:stable"]).succeeds();
    wait_until("the first push to show", || browser.texts("#tags tbody tr").len() == 1);
    wait_until("its bar to go", || browser.texts("#transfers progress").is_empty());
    let new = lab.disk("new", &[old, disk::noise(2, 3 * MIB)].concat());
    let mut wait_for_bar = |share: f64| {
        let progress = "document.querySelector('#transfers progress')?.position";
        wait_until("the bar to move", || {
            browser.evaluate(progress).as_f64().is_some_and(|shown| (shown - share).abs() < 0.01)
        });
    };
    // The link holds the push within its first frame, of 1 MiB, and then within its second. Parcels would come in any order.
    relay.trickle_after(MIB as u64 / 2);
    let mut push =
        dev.agent(args!["push", new, "--name", MARKUP, "--tag", "web:stable", "--effort", "fast"]).spawn();
    wait_until("the link to hold", || !relay.is_armed());
    wait_for_bar(0.0);
    relay.trickle_after(3 * MIB as u64 / 2);
    relay.restore();
    wait_until("the link to hold again", || !relay.is_armed());
    wait_for_bar(1.0 / 3.0);
    assert_eq!(browser.texts("#transfers .name")[0], MARKUP);
    wait_until("the status to show", || browser.texts("#images .in-progress").len() == 1);
    relay.restore();
    push.wait().succeeded();

    wait_until("the end to show", || {
        browser.texts("#images .available").len() == 4 && browser.texts("#tags tbody tr").len() == 2
    });
    wait_until("the bar to go", || browser.texts("#transfers progress").is_empty());
    assert_eq!(browser.texts("#images .name"), [MARKUP, "old"]);
    assert_eq!(browser.texts("#reused"), [size(MIB as u64)]);
    assert!(browser.texts("#matrix .cell title").contains(&format!("25.0% of {MARKUP} is in old")));
    assert_eq!(browser.texts("#tree circle title"), ["3.1 MB apart (75.0%)"]);
    assert_eq!(
        browser.evaluate("[window.neverReloaded, document.title, document.images.length]"),
        json!([true, "Blockferry", 0])
    );

    let mut backgrounds = Vec::new();
    for scheme in ["light", "dark"] {
        browser.call(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]}),
        );
        backgrounds.push(browser.evaluate("getComputedStyle(document.body).backgroundColor"));
    }
    assert_ne!(backgrounds[0], backgrounds[1]);

    browser.evaluate(&format!(
        "document.forms[0].find.value = {}; document.forms[0].submit()",
        json!("\">&AMP;")
    ));
    wait_until("the search", || browser.texts("#images .name") == [MARKUP]);
    assert_eq!(browser.evaluate("document.forms[0].find.value"), "\">&AMP;");
    for request in browser.events("Network.requestWillBeSent") {
        let url = request["request"]["url"].as_str().unwrap();
        assert!(url.starts_with(&port.url()) || url.starts_with("data:"), "{url}");
    }
    assert_eq!(browser.events("Runtime.exceptionThrown").len(), 0);
    assert_eq!(browser.events("Log.entryAdded"), Vec::<&serde_json::Value>::new());
}

/// The status of a plain HTTP request.
fn status(port: &Port, request: &str, host: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(port.address()).unwrap(), String::new());
    write!(socket, "{request} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n").unwrap();
    socket.read_to_string(&mut reply).unwrap();
    reply.split(' ').nth(1).unwrap().into()
}

#[test]
fn the_page_is_read_only_and_as_closed_to_strangers_as_the_grpc_port() {
    let (lab, port) = (lab(), Port::reserve());
    lab.tracker().args(["--http", "0.0.0.0:0"]).program().fails(Kind::Usage).saying("without TLS");

    let mut tracker = lab.tracker().args(["--http", &port.address().to_string()]).start();
    assert_eq!(status(&port, "GET /?page=99999999999999999999&by=%ff", "localhost"), "200");
    assert_eq!(status(&port, "POST /", "localhost"), "405");
    assert_eq!(status(&port, "GET /", "elsewhere.example"), "403");

    tracker.restart_with(|program| program.args(["--tls"]));
    for path in ["/", "/activity", "/library"] {
        assert_eq!(status(&port, &format!("GET {path}"), "localhost"), "403");
    }
}
