//! With TLS, only clients of the authority are served.

use std::{fs, path::Path};

use blockferry_model::failure::Kind;
use blockferry_nbd::Tls;
use tempfile::TempDir;

use crate::{
    client::{Client, ERR, EXPORT_NAME, GO, LIST, STRUCTURED_REPLY, go, option},
    server::{Server, attempt, run},
};

/// `ours` has a server's and a client's files. The other directories trust our authority, and have a client of
/// another, a client that is revoked, or none.
const CERTIFICATES: &str = r#"
cd "$0"
issue() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -config /dev/null \
  -subj "/CN=${1#*/}" -keyout "$1-key.pem" -out "$1-cert.pem" "${@:2}"; }
leaf() { issue "$1" -CA "$2/ca-cert.pem" -CAkey "$2/ca-key.pem" -addext subjectAltName=IP:127.0.0.1,DNS:localhost; }
mkdir ours foreign revoked none
# The authorities have one name, since a client sends only a certificate whose issuer the server names.
for name in ours foreign; do
  issue $name/ca -addext basicConstraints=critical,CA:TRUE -addext keyUsage=keyCertSign,cRLSign
  leaf $name/client $name
done
leaf ours/server ours
leaf revoked/client ours
for name in foreign revoked none; do cat ours/ca-cert.pem >>$name/ca-cert.pem; done
touch index
echo 01 >number
printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256\n' >config
ca() { openssl ca -config config -cert ours/ca-cert.pem -keyfile ours/ca-key.pem "$@"; }
ca -revoke revoked/client-cert.pem
ca -gencrl -crldays 1 -out ours/ca-crl.pem
"#;

async fn certificates() -> TempDir {
    let directory = TempDir::new().unwrap();
    run(&["bash", "-ec", CERTIFICATES, directory.path().to_str().unwrap()]).await;
    directory
}

async fn qemu_compares(server: &Server, certificates: &Path) -> Result<(), String> {
    let port = server.url("disk").trim_start_matches("nbds://127.0.0.1:").trim_end_matches("/disk");
    let object = format!("tls-creds-x509,id=tls,endpoint=client,dir={}", certificates.display());
    let remote = format!("driver=nbd,host=127.0.0.1,port={port},export=disk,tls-creds=tls");
    let local = format!("driver=file,filename={}", server.original());
    let output =
        attempt(&["qemu-img", "compare", "--object", &object, "--image-opts", &remote, &local]).await;
    if output.status.success() { Ok(()) } else { Err(String::from_utf8_lossy(&output.stderr).into()) }
}

#[tokio::test]
async fn qemu_is_served_only_with_a_good_certificate() {
    let certificates = certificates().await;
    let ours = certificates.path().join("ours");
    let server = Server::start(true, Some(Tls::load(&ours).unwrap())).await;
    qemu_compares(&server, &ours).await.unwrap();
    for name in ["foreign", "revoked", "none"] {
        qemu_compares(&server, &certificates.path().join(name)).await.expect_err(name);
    }
}

#[tokio::test]
async fn libnbd_is_served_only_with_a_good_certificate() {
    // libnbd's tools read a directory of certificates from the URL.
    let certificates = certificates().await;
    let server = Server::start(true, Some(Tls::load(&certificates.path().join("ours")).unwrap())).await;
    let url =
        |name| format!("{}?tls-certificates={}/{name}", server.url("disk"), certificates.path().display());
    assert!(run(&["nbdcopy", &url("ours"), "-"]).await == server.content);
    for url in [url("foreign"), url("revoked"), url("none"), server.url("disk").replace("nbds", "nbd")] {
        assert!(!attempt(&["nbdinfo", "--size", &url]).await.status.success(), "{url}");
    }
}

#[tokio::test]
async fn a_plain_client_learns_nothing() {
    let certificates = certificates().await;
    let server = Server::start(false, Some(Tls::load(&certificates.path().join("ours")).unwrap())).await;
    let mut client = Client::greet(&server, 3).await;
    for (code, data) in [(LIST, vec![]), (STRUCTURED_REPLY, vec![]), (GO, go("disk")), (99, vec![])] {
        assert_eq!(client.ask(code, &data).await, ERR + 5);
    }
    client.send(&option(EXPORT_NAME, b"disk")).await;
    assert_eq!(client.rest().await, b"");
}

#[tokio::test]
async fn an_unusable_file_is_named() {
    let certificates = certificates().await;
    let ours = certificates.path().join("ours");
    let refused_for = |name: &str| {
        let failure = Tls::load(&ours).err().unwrap();
        assert_eq!(failure.kind, Kind::Usage);
        assert!(failure.message.contains(ours.join(name).to_str().unwrap()), "{failure}");
    };
    fs::copy(ours.join("client-key.pem"), ours.join("server-key.pem")).unwrap();
    refused_for("server-key.pem");
    fs::remove_file(ours.join("server-cert.pem")).unwrap();
    refused_for("server-cert.pem");
    for name in ["ca-crl.pem", "ca-cert.pem"] {
        fs::write(ours.join(name), "nonsense").unwrap();
        refused_for(name);
    }
}
