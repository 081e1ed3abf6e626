//! Glewlwyd, a real OpenID Connect server, whose one user has the claims of a job.

use std::{fs, path::Path};

use blockferry_integration::{Lab, Port, Process, Program, args};
use serde_json::{Value, json};

/// As GitHub Actions names them.
pub(super) const CLAIMS: [(&str, &str); 5] = [
    ("repository", "acme/web"),
    ("ref", "refs/heads/main"),
    ("environment", "staging"),
    ("sha", "0123456789abcdef0123456789abcdef01234567"),
    ("run_id", "77"),
];

/// One run of the server. Each has a key of its own.
pub(super) struct Issuer<'a> {
    pub(super) port: &'a Port,
    /// Its `jwt-type`: rsa, rsa-pss or sha.
    pub(super) signing: &'a str,
    pub(super) claims: &'a [(&'a str, &'a str)],
    pub(super) audience: &'a str,
    /// How many seconds its clock is ahead.
    pub(super) clock: i64,
}

pub(super) fn url(port: &Port) -> String {
    format!("{}/api/oidc", port.url())
}

impl Issuer<'_> {
    /// Starts it, and gets a token from it.
    #[track_caller]
    pub(super) fn start(&self, lab: &Lab) -> (Process, String) {
        (self.serve(lab), token(self.port, self.audience))
    }

    fn serve(&self, lab: &Lab) -> Process {
        // `make setup` unpacks it there, unless it is installed.
        let unpacked = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("glewlwyd");
        let usr = if unpacked.exists() { unpacked.join("usr") } else { "/usr".into() };
        let (number, home) = (self.port.address().port(), format!("issuer-{}", self.port.address().port()));
        lab.sh(&format!(
            "rm -rf {home}; mkdir -p {home}/none; cd {home}
            openssl genpkey -quiet -algorithm RSA -out key; openssl pkey -in key -pubout -out cert"
        ));
        let home = lab.path(home);
        let schema =
            fs::read_to_string(usr.join("share/dbconfig-common/data/glewlwyd/install/sqlite3")).unwrap();
        fs::write(home.join("rows.sql"), format!("BEGIN; {schema}{} COMMIT;", self.rows(&home))).unwrap();
        Program::new("sqlite3").args(["-bail", "db", ".read rows.sql"]).in_directory(&home).succeeds();
        let modules = usr.join("lib/glewlwyd");
        let (modules, outside) = (modules.display(), self.port.url());
        let settings = format!(
            r#"port={number} bind_address="127.0.0.1" external_url="{outside}" login_url="-" api_prefix="api"
            log_mode="console" log_level="INFO" hash_algorithm="SHA512" database={{type="sqlite3" path="db"}}
            user_module_path="{modules}/user" client_module_path="{modules}/client"
            plugin_module_path="{modules}/plugin" user_auth_scheme_module_path="none""#
        );
        fs::write(home.join("settings"), settings + "\n").unwrap();
        let server = Program::new(usr.join("bin/glewlwyd")).shifted(self.clock);
        server.args(args!["-c", "settings"]).in_directory(home).listening(self.port)
    }

    fn rows(&self, home: &Path) -> String {
        let [key, cert] = ["key", "cert"].map(|name| fs::read_to_string(home.join(name)).unwrap());
        let claim = |(name, _): &(&str, &str)| json!({"name": name, "user-property": name, "type": "string", "mandatory": true, "scope": []});
        let plugin = json!({
            "iss": url(self.port), "jwt-type": self.signing, "jwt-key-size": "256", "key": key, "cert": cert,
            "access-token-duration": 600, "allow-non-oidc": true, "auth-type-password-enabled": true,
            "jwks-show": true, "allowed-scope": ["openid"], "claims": Vec::from_iter(self.claims.iter().map(claim)),
        });
        let formats: Value = self.claims.iter().map(|(name, _)| (*name, json!({"read": true}))).collect();
        let users = json!({"use-glewlwyd-connection": true, "data-format": formats});
        let mut rows = format!(
            "INSERT INTO g_plugin_module_instance (gpmi_module, gpmi_name, gpmi_parameters) VALUES ('oidc', 'oidc', '{plugin}');
            UPDATE g_user_module_instance SET gumi_parameters = '{users}';
            INSERT INTO g_user_scope (gus_name) VALUES ('openid');
            INSERT INTO g_user_scope_user (gu_id, gus_id) VALUES (1, last_insert_rowid());"
        );
        for (name, value) in self.claims {
            rows += &format!(
                "INSERT INTO g_user_property (gu_id, gup_name, gup_value) VALUES (1, '{name}', '{value}');"
            );
        }
        rows + &format!(
            "INSERT INTO g_client (gc_client_id, gc_confidential) VALUES ('{}', 1);
            INSERT INTO g_client_property (gc_id, gcp_name, gcp_value) VALUES (1, 'client_secret', 'hush'),
                (1, 'authorization_type', 'password'), (1, 'token_endpoint_auth_method', 'client_secret_post');",
            self.audience
        )
    }
}

/// An ID token from the issuer that is running on that port.
#[track_caller]
pub(super) fn token(port: &Port, audience: &str) -> String {
    let form = format!(
        "grant_type=password&username=admin&password=password&scope=openid&client_id={audience}&client_secret=hush"
    );
    let answer = Program::new("curl")
        .args(["-q", "--fail", "--data", &form, &format!("{}/token", url(port))])
        .succeeds()
        .json();
    answer["id_token"].as_str().unwrap().into()
}
