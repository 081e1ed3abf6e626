//! Redirects, certificates and proxies.

use std::fs;

use blockferry_integration::{Nginx, Port, Program};
use blockferry_model::failure::Kind;

use super::Scene;

#[test]
fn redirects_are_bounded_and_take_no_password_elsewhere_and_never_leave_tls() {
    let scene = Scene::new();
    scene.sh("mkdir www/private; cp www/web.img www/private; echo 'me:{PLAIN}p@ss' > users");
    let nginx = Nginx::start(
        &scene.fleet.lab,
        "location /private { auth_basic disks; auth_basic_user_file users; }
        location /near { return 307 HTTP/private/web.img; }
        location /relative { absolute_redirect off; return 301 /near; }
        location /far { return 302 HTTPS/web.img; }
        location /down { return 302 HTTP/web.img; }
        location /local { return 302 file:///dev/null; }
        location /circle { return 308 /circle; }",
    );
    let add = |url: String| scene.agent(&format!("add {url}")).env("SSL_CERT_FILE", "ca.pem");
    add(format!("{}/down", nginx.https)).fails(Kind::Denied).saying("from https to http");
    add(format!("{}/local", nginx.http)).fails(Kind::Denied).saying("to file");
    add(format!("{}/circle", nginx.http)).fails(Kind::Other).saying("more than 20 times");
    add(format!("{}/near", nginx.http)).fails(Kind::Denied).saying("401");
    scene.assert_nothing_is_kept();

    let known = nginx.http.replace("://", "://me:p%40ss@");
    scene.assert_takes(&add(format!("{known}/relative")), &scene.bytes);
    scene.assert_takes(&add(format!("{known}/far")), &scene.bytes);
    nginx.wait_for_request("302 /far range=- user=me");
    nginx.wait_for_request("200 /web.img range=- user=- ");
}

#[test]
fn a_certificate_must_be_trusted_and_for_that_host() {
    let scene = Scene::new();
    let nginx = Nginx::start(&scene.fleet.lab, "");
    let add = |url: &str, trusted| scene.agent(&format!("add {url}/web.img")).env("SSL_CERT_FILE", trusted);
    for (url, right, wrong) in [(&nginx.https, "ca.pem", "own.pem"), (&nginx.old_https, "own.pem", "ca.pem")]
    {
        scene.assert_takes(&add(url, right), &scene.bytes);
        add(url, wrong).fails(Kind::Denied).saying("SSL_CERT_FILE");
        add(&url.replace("127.0.0.1", "localhost"), right).fails(Kind::Denied).saying("not valid for name");
    }
    scene.assert_takes(&add(&nginx.http, "/dev/null").env("SSL_CERT_DIR", "www"), &scene.bytes);
}

#[test]
fn a_proxy_is_used_where_curl_uses_it() {
    let scene = Scene::new();
    let (nginx, port) = (Nginx::start(&scene.fleet.lab, ""), Port::reserve());
    // As is usual, it makes tunnels only to the port of TLS.
    let (number, secure) = (port.address().port(), nginx.https.rsplit(':').next().unwrap());
    let settings = format!(
        "Listen 127.0.0.1\nPort {number}\nConnectPort {secure}\nBasicAuth me hush\nLogFile \"proxy.log\"\n"
    );
    fs::write(scene.fleet.lab.path("proxy.conf"), settings).unwrap();
    let tinyproxy = Program::new("tinyproxy").args(["-d", "-c", "proxy.conf"]);
    let _proxy = tinyproxy.in_directory(scene.fleet.lab.path("")).listening(&port);
    let requests =
        || fs::read_to_string(scene.fleet.lab.path("proxy.log")).unwrap().matches("Request (").count();

    // It is called by another name than the server, so that it alone can be exempt.
    let tracker = scene.fleet.tracker.url().replace("127.0.0.1", "localhost");
    let (proxy, mut uses) = (format!("me:hush@{}", port.address()), 0);
    for url in [&nginx.http, &nginx.https].map(|server| format!("{server}/web.img")) {
        for (name, exempt) in [
            ("http_proxy", "localhost"),
            ("HTTP_PROXY", "localhost"),
            ("https_proxy", "localhost"),
            ("HTTPS_PROXY", "localhost"),
            ("ALL_PROXY", "localhost"),
            ("all_proxy", "localhost, 127.0.0.1"),
            ("all_proxy", "*"),
        ] {
            let uses_it = |program: Program| {
                let before = requests();
                program.env(name, &proxy).env("NO_PROXY", exempt).env("SSL_CERT_FILE", "ca.pem").succeeds();
                requests() > before
            };
            let curl = Program::new("curl").args(["-q", "--fail", "--head", "--cacert", "ca.pem", &url]);
            let by_curl = uses_it(curl.in_directory(scene.fleet.lab.path("")));
            assert_eq!(
                uses_it(scene.agent(&format!("add {url} --tracker {tracker}"))),
                by_curl,
                "{url}, {name}, {exempt}"
            );
            uses += usize::from(by_curl);
        }
    }
    assert_eq!(uses, 5);

    let through =
        |proxy: String| scene.agent(&format!("add {}/web.img", nginx.http)).env("http_proxy", proxy);
    through(port.url()).fails(Kind::Denied).saying("http_proxy");
    let unfit = through(format!("gopher://{proxy}")).fails(Kind::Usage).saying("http_proxy");
    assert!(!unfit.stderr.contains("hush"), "{unfit}");
}
