//! Whether TLS is used, and which certificates are believed.

use std::fs;

use blockferry_integration::Program;

use super::{
    ANY_WAY, Bench,
    Both::{Connect, Differ, Fail},
    PLAIN, TLS_1_2, TLS_1_3,
};

const EC: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";
const CHECKED: &str = "{url}?sslmode=verify-ca&sslrootcert=root.crt";

impl Bench {
    /// A server with the authority `root`, and a certificate `server` from it as PostgreSQL's manual makes one.
    fn with_tls() -> Self {
        let mut bench = Self::new();
        for name in ["root", "other"] {
            bench.openssl(&format!(
                "req -x509 -newkey {EC} -nodes -subj /CN={name} -keyout {name}.key -out {name}.crt"
            ));
        }
        bench.issue("server", "db.test", "root", "", "rsa:2048");
        bench.show(&["server"], "", ANY_WAY);
        bench
    }

    fn openssl(&self, arguments: &str) {
        Program::new("openssl").in_directory(self.lab.path("")).args(arguments.split_whitespace()).succeeds();
    }

    /// With no extensions, OpenSSL before 3.2 makes it of version 1.
    fn issue(&self, file: &str, name: &str, issuer: &str, extensions: &str, key: &str) {
        self.openssl(&format!(
            "req -new -newkey {key} -nodes -subj /CN={name} -keyout {file}.key -out {file}.csr"
        ));
        self.write_private("extensions", extensions);
        let extensions = if extensions.is_empty() { "" } else { "-extfile extensions" };
        self.openssl(&format!(
            "x509 -req -in {file}.csr -CA {issuer}.crt -CAkey {issuer}.key -out {file}.crt {extensions}"
        ));
    }

    /// Has the server show this chain.
    fn show(&mut self, chain: &[&str], settings: &str, access: &str) {
        let text =
            |name: &str, ending: &str| fs::read_to_string(self.lab.path(format!("{name}.{ending}"))).unwrap();
        self.database
            .file("data/server.crt", &chain.iter().map(|name| text(name, "crt")).collect::<String>());
        self.database.file("data/server.key", &text(chain[0], "key"));
        self.database.file("data/root.crt", &text("root", "crt"));
        self.serve(&format!("ssl = on\nssl_ca_file = 'root.crt'\n{settings}"), access);
    }

    /// Writes a list of the certificates that an authority has revoked.
    fn revoke(&self, list: &str, issuer: &str, revoked: &[&str], options: &str) {
        self.write_private("index", "");
        self.write_private(
            "ca.conf",
            "[ca]\ndefault_ca=a\n[a]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=9\n",
        );
        let ca = format!("ca -config ca.conf -cert {issuer}.crt -keyfile {issuer}.key");
        revoked.iter().for_each(|name| self.openssl(&format!("{ca} -revoke {name}.crt")));
        self.openssl(&format!("{ca} -gencrl -out {list} {options}"));
    }
}

fn named(host: &str) -> String {
    format!("{{url}}?sslmode=verify-full&sslrootcert=root.crt&hostaddr=127.0.0.1&host={host}")
}

#[test]
fn tls_is_used_when_psql_uses_it_and_in_the_same_version() {
    let mut bench = Bench::with_tls();
    bench.hold(&[
        ("{url}", TLS_1_3),
        ("{url}?sslmode=allow", PLAIN),
        ("{url}?ssl=true&sslsni=0&channel_binding=require", TLS_1_3),
        ("{url}?host={socket}&sslmode=require", Connect("[local]")),
        ("{url}?ssl_min_protocol_version=TLSv1.3", TLS_1_3),
        ("{url}?ssl_max_protocol_version=tlsv1.2", TLS_1_2),
        ("{url}?ssl_max_protocol_version=TLSv1.1", Fail("ssl_max_protocol_version")),
        ("{url}?ssl_min_protocol_version=SSLv3", Fail("ssl_min_protocol_version")),
        ("{url}?sslrootcert=root.crt", TLS_1_3),
        ("{url}?sslrootcert=other.crt", PLAIN),
        ("{url}?sslrootcert=other.crt&sslmode=require", Fail("not from an authority")),
        ("{url}?sslrootcert=absent.crt", TLS_1_3),
        ("{url}?sslrootcert=absent.crt&sslmode=require", Differ("sslrootcert")),
        ("{url}?sslmode=verify-ca", Fail("sslrootcert")),
        ("{url}?sslcert=absent.crt", TLS_1_3),
    ]);
    bench.show(&["server"], "ssl_max_protocol_version = 'TLSv1.2'", ANY_WAY);
    bench.hold(&[
        ("{url}", TLS_1_2),
        ("{url}?channel_binding=require", TLS_1_2),
        (CHECKED, TLS_1_2),
        ("{url}?ssl_min_protocol_version=TLSv1.3", PLAIN),
        ("PGSSLMINPROTOCOLVERSION=TLSv1.3 {url}?sslmode=require", Fail("TLS failed")),
    ]);
    bench.show(&["server"], "", "hostnossl all all all scram-sha-256\n");
    bench.hold(&[("{url}", PLAIN), ("{url}?sslmode=require", Fail("pg_hba.conf"))]);
    bench.show(&["server"], "", "hostssl all all all scram-sha-256\n");
    bench.hold(&[
        ("{url}?sslmode=allow", TLS_1_3),
        ("{url}?sslmode=disable", Fail("pg_hba.conf")),
        ("{url}?password=wrong", Fail("password authentication failed")),
    ]);

    bench.issue("client", "ferry", "root", "", EC);
    bench.openssl("pkey -in client.key -outform DER -out client.der");
    bench.openssl("pkey -in client.key -aes256 -passout pass:secret -out locked.key");
    bench.show(&["server"], "", "hostssl all all all cert\n");
    bench.hold(&[
        ("{url}?password=", Fail("certificate")),
        ("{url}?sslcert=client.crt&sslkey=client.key", TLS_1_3),
        ("{url}?sslcert=client.crt&sslkey=client.der&ssl_max_protocol_version=TLSv1.2", TLS_1_2),
        ("{url}?sslcert=client.crt&sslkey=other.key", Fail("is not the key")),
        ("{url}?sslcert=client.crt&sslkey=locked.key&sslpassword=secret", Differ("sslpassword")),
    ]);
}

#[test]
fn a_server_is_believed_when_psql_believes_it() {
    let mut bench = Bench::with_tls();
    bench.hold(&[(named("DB.test"), TLS_1_3), (named("127.0.0.1"), Fail("not valid for name"))]);
    bench.issue(
        "wide",
        "*.db.test",
        "root",
        "subjectAltName=IP:127.0.0.1",
        "ec -pkeyopt ec_paramgen_curve:P-384",
    );
    bench.show(&["wide"], "", ANY_WAY);
    bench.hold(&[
        (named("a.db.test") + "&ssl_max_protocol_version=TLSv1.2", TLS_1_2),
        (named("127.0.0.1"), TLS_1_3),
        (named("a.b.db.test"), Fail("not valid for name")),
        (named("db.test"), Fail("not valid for name")),
    ]);
    bench.issue("listed", "db.test", "root", "subjectAltName=DNS:listed.test", EC);
    bench.show(&["listed"], "", ANY_WAY);
    bench.hold(&[(named("listed.test"), TLS_1_3), (named("db.test"), Fail("not valid for name"))]);
    bench.show(&["root"], "", ANY_WAY);
    bench.hold(&[(named("root"), TLS_1_3)]);

    // Each of these signs a certificate of version 1, which only our own code can judge.
    bench.issue("middle", "middle", "root", &format!("{AUTHORITY},pathlen:0"), EC);
    bench.issue("deep", "deep", "middle", AUTHORITY, EC);
    bench.issue("unsigning", "unsigning", "root", &format!("{AUTHORITY}\nkeyUsage=digitalSignature"), EC);
    bench.issue("mail", "mail", "root", &format!("{AUTHORITY}\nextendedKeyUsage=emailProtection"), EC);
    bench.issue("odd", "odd", "root", &format!("{AUTHORITY}\n1.2.3.4=critical,ASN1:NULL"), EC);
    bench.issue(
        "narrow",
        "narrow",
        "root",
        &format!("{AUTHORITY}\nnameConstraints=permitted;DNS:else.test"),
        EC,
    );
    bench.openssl(&format!("req -x509 -newkey {EC} -nodes -subj /CN=root -keyout twin.key -out twin.crt"));
    let (unknown, restricted) = (Fail("not from an authority"), Fail("has an extension"));
    let chains: [(&[&str], _); 9] = [
        (&["middle"], TLS_1_3),
        (&["deep", "middle"], restricted),
        (&["unsigning"], restricted),
        (&["mail"], restricted),
        (&["odd"], restricted),
        (&["narrow"], restricted),
        (&["twin"], unknown),
        (&["server"], unknown),
        (&["listed"], unknown),
    ];
    for (issuers, both) in chains {
        bench.issue("leaf", "db.test", issuers[0], "", EC);
        bench.show(&[&["leaf"], issuers].concat(), "", ANY_WAY);
        bench.hold(&[(format!("ISSUER={} {CHECKED}", issuers[0]), both)]);
    }
    bench.openssl("x509 -req -in leaf.csr -CA root.crt -CAkey root.key -days 0 -out leaf.crt");
    bench.show(&["leaf"], "", ANY_WAY);
    // A certificate counts in seconds, and is good through its last.
    std::thread::sleep(std::time::Duration::from_millis(1100));
    bench.hold(&[(CHECKED, Fail("this machine's clock says")), ("{url}?sslmode=require", TLS_1_3)]);
}

#[test]
fn a_revoked_server_is_refused_when_psql_refuses_it() {
    let mut bench = Bench::with_tls();
    bench.issue("middle", "middle", "root", AUTHORITY, EC);
    bench.revoke("clean.crl", "root", &["middle"], "");
    bench.revoke("revoked.crl", "root", &["server"], "");
    bench.revoke("stale.crl", "root", &[], "-crl_lastupdate 20200101000000Z -crl_nextupdate 20200102000000Z");
    bench.revoke("foreign.crl", "other", &[], "");
    fs::create_dir(bench.lab.path("lists")).unwrap();
    bench.revoke("lists/root.crl", "root", &["server"], "");
    bench.openssl("rehash lists");
    let with = |setting: &str| format!("{CHECKED}&{setting}");
    bench.hold(&[
        (with("sslcrl=clean.crl"), TLS_1_3),
        (with("sslcrl=revoked.crl"), Fail("has been revoked")),
        (format!("PGSSLCRL=revoked.crl {CHECKED}"), Fail("has been revoked")),
        (with("sslcrldir=lists"), Fail("has been revoked")),
        (with("sslcrl=stale.crl"), Fail("no current list")),
        (with("sslcrl=foreign.crl"), Fail("no current list")),
        (with("sslcrl=absent.crl"), Differ("sslcrl")),
    ]);
    let install = |from: &str, to: &str| {
        fs::copy(bench.lab.path(from), bench.lab.path(".postgresql").join(to)).unwrap()
    };
    install("revoked.crl", "root.crl");
    bench.hold(&[("{url}?sslmode=require", TLS_1_3), (CHECKED, Fail("has been revoked"))]);
    install("root.crt", "root.crt");
    bench.hold(&[
        ("{url}?sslmode=require", Fail("has been revoked")),
        ("{url}?sslmode=require&sslcrl=clean.crl", TLS_1_3),
    ]);

    bench.issue("leaf", "db.test", "middle", "subjectAltName=DNS:db.test", EC);
    bench.revoke("middle.crl", "middle", &[], "");
    bench.show(&["leaf", "middle"], "", ANY_WAY);
    for (roots, both) in [("revoked.crl", TLS_1_3), ("clean.crl", Fail("\"CN=middle\" has been revoked"))] {
        let lists = [roots, "middle.crl"].map(|name| fs::read_to_string(bench.lab.path(name)).unwrap());
        bench.write_private("both.crl", &lists.concat());
        bench.hold(&[(with("sslcrl=both.crl"), both)]);
    }
}
