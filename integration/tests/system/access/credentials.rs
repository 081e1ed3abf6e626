//! The authority, the files that it writes, and when TLS is required.

use std::{fs, io::Write, net::SocketAddr, os::unix::fs::PermissionsExt, path::Path, sync::Arc};

use blockferry_integration::{Lab, Link, MIB, Program, Relay, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    runtime::Runtime,
};

use super::Realm;
use crate::lab;

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().permissions().mode() & 0o777
}

/// The lines of the private key in a PEM file that are its own, and not every key's.
fn secret_lines(path: &Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap();
    let key = text.lines().skip_while(|line| !line.contains("BEGIN PRIVATE KEY")).skip(1);
    key.take(2).map(String::from).collect()
}

#[test]
fn with_tls_no_block_or_name_crosses_the_network_in_the_clear() {
    let (realm, text) = (Realm::new(), disk::text(1, MIB));
    let recording = realm.lab.path("recording");
    let source = realm.lab.disk("secret-project.img", &text);
    let (address, recorder) = record(realm.tracker.address(), &recording);
    let ci = realm.member("ci", "publisher").with_env("FERRY_TRACKER", format!("https://{address}"));
    let pushed = ci.agent(args!["push", source, "--compression", "0"]).json();
    disk::assert_same(&source, &delivered(&pushed, "production"));
    drop(recorder);

    let seen = fs::read(&recording).unwrap();
    assert!(seen.len() > MIB);
    for secret in [&text[..32], b"secret-project", b"blockferry.v1"] {
        assert!(!seen.windows(secret.len()).any(|window| window == secret));
    }
}

/// Passes connections on, and writes down all that they send, for as long as the runtime is held.
fn record(server: SocketAddr, to: &Path) -> (SocketAddr, Runtime) {
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, file) = (listener.local_addr().unwrap(), Arc::new(fs::File::create(to).unwrap()));
    runtime.spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (mut up, mut back) = client.into_split();
            let (mut down, mut on) = TcpStream::connect(server).await.unwrap().into_split();
            let (mut file, mut buffer) = (file.clone(), vec![0; 1 << 16]);
            tokio::spawn(async move { tokio::io::copy(&mut down, &mut back).await });
            tokio::spawn(async move {
                while let Ok(length @ 1..) = up.read(&mut buffer).await {
                    file.write_all(&buffer[..length])?;
                    on.write_all(&buffer[..length]).await?;
                }
                std::io::Result::Ok(())
            });
        }
    });
    (address, runtime)
}

#[test]
fn keys_are_private_files_and_appear_in_no_log() {
    let lab = lab();
    let tracker = lab.tracker().args(["--tls"]).env("FERRY_LOG", "trace").start();
    let realm = Realm { tracker, lab };
    let (ci, file) =
        (realm.member("ci", "publisher").with_env("FERRY_LOG", "trace"), realm.lab.path("ci.pem"));
    let authority = realm.tracker.directory().join("authority/ca.key");
    assert_eq!([mode(&file), mode(&authority), mode(authority.parent().unwrap())], [0o600, 0o600, 0o700]);

    let (text, source) =
        (fs::read_to_string(&file).unwrap(), realm.lab.disk("web.img", &disk::noise(1, 9000)));
    let given = |text: &str| ci.with_env("FERRY_CREDENTIALS", text);
    let outcomes = [
        given(&text).agent(args!["push", source]).succeeds(),
        given(&text).agent(["push", "--help"]).succeeds(),
        given(&text[..text.len() - 100]).agent(["list"]).fails(Kind::Usage),
        given(&text.replace("-----BEGIN", "")).agent(["list"]).fails(Kind::Usage),
        given(&secret_lines(&file).concat()).agent(["list"]).fails(Kind::Usage),
        realm.operator(&["enroll", "more", "--role", "reader"]).env("FERRY_LOG", "trace").succeeds(),
    ];
    let said = outcomes.map(|outcome| outcome.to_string() + &outcome.stderr).concat() + &realm.tracker.log();
    for line in
        [&file, &authority, &realm.lab.path("more.pem")].into_iter().flat_map(|file| secret_lines(file))
    {
        assert!(!said.contains(&line));
    }
}

#[test]
fn credentials_work_as_a_path_or_as_text_however_they_were_saved() {
    let realm = Realm::new();
    let text = fs::read_to_string(realm.enroll("ci", "reader")).unwrap();
    let machine = realm.lab.site("ci", &realm.tracker.url());
    let spellings = ["\n", "\r\n", " ", "\\n", "\n    "].map(|line_end| text.replace('\n', line_end));
    for spelling in &spellings {
        machine.with_env("FERRY_CREDENTIALS", spelling).agent(["list"]).succeeds();
    }
    machine.agent(["list", "--credentials", &text]).succeeds();
    let marked = format!("\u{feff}{}", spellings[1]);
    for saved in [marked.clone().into_bytes(), marked.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        fs::write(realm.lab.path("saved.pem"), saved).unwrap();
        machine.agent(["list", "--credentials", "saved.pem"]).succeeds();
    }
    machine.agent(["list", "--credentials", "/dev/null"]).fails(Kind::Usage).saying("are empty");
    machine.agent(["list", "--credentials", "absent.pem"]).fails(Kind::NotFound).saying("absent.pem");
    machine.with_env("FERRY_CREDENTIALS", "").agent(["list"]).fails(Kind::Denied).saying("--credentials");
}

#[test]
fn credentials_work_in_base64_as_text_or_in_a_file() {
    let realm = Realm::new();
    let (file, machine) = (realm.enroll("ci", "reader"), realm.lab.site("ci", &realm.tracker.url()));
    let encode = |options: &[&str]| Program::new("basenc").args(options).args([&file]).succeeds().text();
    let (line, lines) = (encode(&["--base64", "-w0"]), encode(&["--base64"]));
    let mut spellings = ["\n", "\r\n", " ", "\\n"].map(|line_end| lines.replace('\n', line_end)).to_vec();
    spellings.extend([format!("\"{line}\"\n"), line.clone()]);
    // As Windows saves it. Its first bytes are where the two alphabets differ.
    let text = format!("\u{feff}{}", fs::read_to_string(&file).unwrap());
    fs::write(&file, text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    spellings.push(encode(&["--base64url", "-w0"]).replace('=', ""));
    for spelling in spellings {
        machine.with_env("FERRY_CREDENTIALS", &spelling).agent(["list"]).succeeds();
        fs::write(realm.lab.path("saved"), spelling).unwrap();
        machine.agent(["list", "--credentials", "saved"]).succeeds();
    }
    for cut in [&line[..line.len() / 8 * 4], &line[..line.len() / 8 * 4 + 1], &line[41..]] {
        let refused = machine.with_env("FERRY_CREDENTIALS", cut).agent(["list"]).fails(Kind::Usage);
        assert!(!refused.saying("tracker enroll").stderr.contains(&cut[100..130]));
    }
}

#[test]
fn the_daemons_speak_no_tls_older_than_1_3() {
    let realm = Realm::new();
    let paris = realm.member("paris", "site").daemon().start();
    for daemon in [&realm.tracker, &paris] {
        let connect = |version| {
            let arguments = format!("s_client -connect {} -cert paris.pem {version}", daemon.address());
            openssl(&realm.lab, &arguments).run()
        };
        for protocols in ["", " -alpn h2"] {
            assert!(connect(format!("-tls1_3{protocols}")).text().contains("New, TLSv1.3"));
            assert!(connect(format!("-tls1_2{protocols}")).stderr.contains("alert protocol version"));
        }
    }
}

#[test]
fn enrolling_overwrites_nothing_unasked_and_can_print_instead() {
    let realm = Realm::new();
    let file = realm.enroll("ci", "reader");
    let before = fs::read(&file).unwrap();
    realm.operator(&["enroll", "ci", "--role", "admin"]).fails(Kind::Usage).saying("--force");
    assert_eq!(fs::read(&file).unwrap(), before);
    let printed = realm.operator(&["enroll", "ci", "--role", "reader", "--output", "-"]).succeeds().text();
    realm
        .lab
        .site("ci", &realm.tracker.url())
        .with_env("FERRY_CREDENTIALS", printed)
        .agent(["list"])
        .succeeds();
}

#[test]
fn a_mismatch_of_credentials_is_explained_at_once() {
    let (realm, other, open) = (Realm::new(), Realm::new(), lab());
    let (ci, plain) = (realm.member("ci", "publisher"), open.tracker().start());
    let list = |url: &str| ci.agent(["list", "--tracker", url]).fails(Kind::Denied);
    list(&other.tracker.url()).saying("is not known to the authority");
    list(&plain.url()).saying("does not speak TLS");
    // A site has a certificate from the right authority, but not the tracker's.
    let paris = realm.member("paris", "site").daemon().start();
    list(&paris.url()).saying("is not known to the authority");
    realm.member("old", "admin --expires 1ms").agent(["list"]).fails(Kind::Denied).saying("expired");
}

#[test]
fn a_connection_that_ends_in_the_middle_of_tls_is_explained_plainly() {
    let realm = Realm::new();
    let (ci, source) = (realm.member("ci", "publisher"), realm.lab.disk("web.img", &disk::noise(1, MIB)));
    let relay = Relay::new(realm.tracker.address(), Link::default());
    let url = format!("https://{}", relay.address());
    relay.go_silent_after(MIB as u64 / 2);
    let mut push = ci.agent(args!["push", source, "--tracker", url, "--retry-for", "0s"]).spawn();
    wait_until("half the disk to be sent", || !relay.is_armed());
    relay.go_down();
    let outcome = push.wait().failed(Kind::Interrupted).saying("the connection failed");
    assert!(!outcome.stderr.contains("rustls"), "{outcome}");
}

#[test]
fn credentials_that_expire_end_a_push_that_is_running() {
    let realm = Realm::new();
    let source = realm.lab.disk("web.img", &disk::noise(1, 8 * MIB));
    let ci = realm.member("ci", "publisher --expires 3s");
    ci.agent(args!["push", source, "--limit", "20kB"]).fails(Kind::Denied).saying("expired");
}

fn openssl(lab: &Lab, arguments: &str) -> Program {
    Program::new("openssl").in_directory(lab.path("")).args(arguments.split(' '))
}

#[test]
fn the_tracker_takes_the_operators_own_authority() {
    for key in ["rsa:2048", "ec -pkeyopt ec_paramgen_curve:P-384"] {
        let lab = lab();
        let request = format!("req -x509 -newkey {key} -nodes -subj /O=Example/CN=Disks -days 2");
        openssl(&lab, &format!("{request} -keyout ca.key -out ca.pem")).succeeds();
        openssl(&lab, &format!("{request} -keyout other.key -out other.pem")).succeeds();
        let serve = |certificate, key| lab.tracker().args(["--ca-cert", certificate, "--ca-key", key]);
        serve("ca.pem", "other.key").program().fails(Kind::Usage).saying("not that of its key");
        drop(serve("ca.pem", "ca.key").start());
        serve("other.pem", "other.key").program().fails(Kind::Conflict).saying("another authority");
        let tracker = serve("ca.pem", "ca.key").start();

        let realm = Realm { tracker, lab };
        realm.member("ci", "publisher").push(realm.lab.disk("web.img", &disk::noise(1, 9000)));
        openssl(&realm.lab, "verify -CAfile ca.pem ci.pem").succeeds();
    }
}

#[test]
fn only_loopback_may_be_listened_on_without_tls_unless_insecure_is_given() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, source) = (lab.site("dev", &tracker.url()), lab.disk("web.img", &disk::noise(1, 9000)));
    disk::assert_same(&source, &delivered(&dev.push(&source), "production"));

    for serve in [lab.tracker_command(["serve", "--data", "open"]), dev.agent(["serve"])] {
        for options in [&["--listen", "0.0.0.0:0"][..], &["--listen", "127.0.0.1:0", "--http", "0.0.0.0:0"]] {
            serve.clone().args(options).fails(Kind::Usage).saying("--insecure");
        }
        let mut open = serve.args(["--listen", "0.0.0.0:0", "--insecure"]).spawn();
        wait_until("it to listen", || open.output().contains("http://0.0.0.0:"));
        open.terminate().succeeded();
    }
}

#[test]
fn a_revocation_ends_a_running_push_outlives_the_catalog_and_spares_later_credentials() {
    let mut realm = Realm::new();
    let relay = Relay::new(realm.tracker.address(), Link::default());
    let ci = realm.member("ci", "publisher").with_env("FERRY_TRACKER", relay.url());
    let source = realm.lab.disk("web.img", &disk::noise(1, 16 * MIB));
    let mut push = ci.agent(args!["push", source, "--limit", "200kB"]).spawn();
    wait_until("blocks to flow", || relay.traffic().up > 200_000);
    realm.operator(&["revoke", "ci"]).succeeds();
    push.wait().failed(Kind::Denied).saying("revoked");

    realm.tracker.kill();
    fs::remove_dir_all(realm.tracker.directory().join("catalog")).unwrap();
    realm.tracker.restart();
    ci.agent(["list"]).fails(Kind::Denied).saying("revoked");
    disk::assert_same(&source, &delivered(&realm.member("ci", "publisher").push(&source), "production"));
}

#[test]
fn a_revocation_ends_a_push_that_another_site_supplies() {
    let realm = Realm::new();
    let relay = Relay::new(realm.tracker.address(), Link::default());
    let staging = realm.member("staging", "site").with_env("FERRY_TRACKER", relay.url());
    let image = staging.add(&realm.lab.disk("web.img", &disk::noise(1, 16 * MIB)));
    let _daemon = staging.daemon().args(["--advertise", "none"]).start();
    let before = relay.traffic().up;
    let mut push = realm.member("ci", "publisher").agent(["push", &image, "--limit", "100kB"]).spawn();
    wait_until("blocks to flow", || relay.traffic().up > before + 100_000);
    realm.operator(&["revoke", "ci"]).succeeds();
    push.wait().failed(Kind::Denied).saying("revoked");
    wait_until("the transfer to end", || staging.status(&image, "production") != "in-progress");
    assert_eq!(staging.status(&image, "production"), "absent");
}

#[test]
fn a_typed_tracker_comes_before_a_data_directory_from_the_environment() {
    let (realm, other) = (Realm::new(), Realm::new());
    let (reader, admin) = (other.member("viewer", "reader"), other.enroll("root", "admin"));
    let revoke = args!["revoke", "viewer", "--tracker", other.tracker.url(), "--credentials", admin];
    let revoke = realm.lab.tracker_command(revoke).env("FERRY_DATA", realm.tracker.directory());
    revoke.clone().args(args!["--data", realm.tracker.directory()]).fails(Kind::Usage).saying("only one");
    revoke.succeeds();
    reader.agent(["list"]).fails(Kind::Denied).saying("revoked");
}
