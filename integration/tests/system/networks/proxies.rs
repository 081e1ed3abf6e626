//! `HTTPS_PROXY` and its relatives.

use std::fs;

use blockferry_integration::{BLOCK, Lab, Port, Process, Program, Relay, delivered, disk};
use blockferry_model::failure::Kind;

use super::assert_all_works;
use crate::{
    access::Realm,
    fleet::{Fleet, agent},
};

fn tinyproxy(lab: &Lab, port: &Port, more: &str) -> Process {
    let settings = format!(
        "Listen 127.0.0.1\nPort {}\nBasicAuth me hush\nLogFile \"proxy.log\"\n{more}\n",
        port.address().port()
    );
    fs::write(lab.path("proxy.conf"), settings).unwrap();
    Program::new("tinyproxy").args(["-d", "-c", "proxy.conf"]).in_directory(lab.path("")).listening(port)
}

fn microsocks(port: &Port) -> Process {
    Program::new("microsocks")
        .args(["-i", "127.0.0.1", "-p", &port.address().port().to_string(), "-u", "me", "-P", "p@ss"])
        .listening(port)
}

#[test]
fn every_connection_goes_through_the_proxy() {
    for (variable, form) in [
        ("HTTPS_PROXY", "http://me:hush"),
        ("ALL_PROXY", "socks5h://me:p%40ss"),
        ("all_proxy", "socks5://me:p%40ss"),
    ] {
        let (realm, port) = (Realm::new(), Port::reserve());
        let _proxy =
            if form.starts_with("http") { tinyproxy(&realm.lab, &port, "") } else { microsocks(&port) };
        let (to_proxy, to_tracker) = (
            Relay::new(port.address(), Default::default()),
            Relay::new(realm.tracker.address(), Default::default()),
        );
        let (url, proxy) =
            (to_tracker.url().replace("127.0.0.1", "localhost"), format!("{form}@{}", to_proxy.address()));
        assert_all_works(&realm, |name| realm.lab.site(name, &url).with_env(variable, &proxy));
        // Each tunnel adds some tens of bytes, and one that was passed by would lack a handshake's thousands.
        let [through, arrived] = [&to_proxy, &to_tracker].map(|line| line.traffic().total());
        assert!(through >= arrived && arrived > 12 << 20, "{variable}: {through} and {arrived}");
    }
}

#[test]
fn a_link_to_another_site_goes_through_it_too_unless_that_is_exempt() {
    let (fleet, port) = (Fleet::new(), Port::reserve());
    let (_proxy, (_, paris)) = (tinyproxy(&fleet.lab, &port, ""), fleet.served("paris"));
    let tunnels = || {
        fs::read_to_string(fleet.lab.path("proxy.log"))
            .unwrap()
            .matches(&format!("CONNECT {}", paris.address()))
            .count()
    };
    for (seed, exempt, total) in [(1, "example", 1), (2, "example,127.0.0.0/8", 1), (3, "*", 1), (4, "", 2)] {
        let source = fleet.lab.disk("web.img", &disk::noise(seed, BLOCK));
        let push = agent(&fleet.dev, "push web.img --to paris")
            .env("https_proxy", format!("me:hush@{}", port.address()));
        disk::assert_same(&source, &delivered(&push.env("NO_PROXY", exempt).json(), "paris"));
        assert_eq!(tunnels(), total, "{exempt}");
    }
}

#[test]
fn a_proxy_that_refuses_or_is_away_is_named_and_its_password_is_not() {
    let (fleet, [web, socks, away]) = (Fleet::new(), [(); 3].map(|()| Port::reserve()));
    let _proxies = [tinyproxy(&fleet.lab, &web, "ConnectPort 443"), microsocks(&socks)];
    for (form, port, kind, words) in [
        ("http://me:wrong", &web, Kind::Denied, "wants another user or password"),
        ("http://me:hush", &web, Kind::Denied, "only port 443"),
        ("socks5://me:wrong", &socks, Kind::Denied, "wants another user or password"),
        ("http://me:hush", &away, Kind::Interrupted, "through the proxy in HTTPS_PROXY"),
    ] {
        let failed = agent(&fleet.dev, "list")
            .env("HTTPS_PROXY", format!("{form}@{}", port.address()))
            .fails(kind)
            .saying(words);
        assert!(!failed.stderr.contains("hush") && !failed.stderr.contains("wrong"), "{failed}");
    }
}
