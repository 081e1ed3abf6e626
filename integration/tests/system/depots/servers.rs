//! MinIO and the reference registry, each with a password.

use std::{fs, path::Path};

use base64::prelude::{BASE64_STANDARD, Engine};
use blockferry_integration::{Port, Process, Program, args, wait_until};
use serde_json::json;

use super::Scene;

/// `hush`, by bcrypt.
const HASHED_PASSWORD: &str = "$2y$04$abcdefghijklmnopqrstuuppZFpU9n.F.R29ic//YRPBUgRHbgy9m";

pub(super) struct Server {
    _process: Process,
    pub(super) port: Port,
}

/// A program where `make setup` puts it, or else on the `PATH`.
fn installed(path: &str) -> Program {
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name(path);
    Program::new(if path.exists() { path.as_os_str() } else { path.file_name().unwrap() })
}

impl Server {
    /// Makes a bucket the scene's depot. The sites find all about it in the profile `disks`.
    pub(super) fn minio(scene: &mut Scene) -> Self {
        let (port, lab) = (Port::reserve(), &scene.lab);
        let settings = [
            ("ROOT_USER", "publisher"),
            ("ROOT_PASSWORD", "very hush"),
            ("UPDATE", "off"),
            ("BROWSER", "off"),
            ("CI_CD", "on"),
        ];
        let minio = settings.iter().fold(installed("minio/bin/minio"), |minio, (name, value)| {
            minio.env(&format!("MINIO_{name}"), value)
        });
        let minio = minio.env("HOME", lab.path("")).args(args![
            "server",
            lab.path("minio"),
            "--address",
            port.address().to_string()
        ]);
        let server = Self { _process: minio.listening(&port), port };
        wait_until("the bucket to be made", || server.put("disks").run().status.success());

        fs::create_dir(lab.path(".aws")).unwrap();
        fs::write(
            lab.path(".aws/config"),
            format!("[profile disks]\nendpoint_url = {}\n", server.port.url()),
        )
        .unwrap();
        fs::write(
            lab.path(".aws/credentials"),
            "[disks]\naws_access_key_id = publisher\naws_secret_access_key = very hush\n",
        )
        .unwrap();
        (scene.depot, scene.environment) =
            ("s3://disks/our+fleet".into(), vec![("AWS_PROFILE", "disks".into())]);
        server
    }

    /// Makes a bucket in MinIO, or an empty object. The path may have a range, as curl writes those.
    pub(super) fn put(&self, path: &str) -> Program {
        let curl = Program::new("curl").args([
            "-fsS",
            "-X",
            "PUT",
            "--aws-sigv4",
            "aws:amz:us-east-1:s3",
            "-u",
            "publisher:very hush",
        ]);
        curl.args([
            "-H",
            "Content-Length: 0",
            "-H",
            "x-amz-content-sha256: UNSIGNED-PAYLOAD",
            &format!("{}/{path}", self.port.url()),
        ])
    }

    /// Makes a repository the scene's depot, and logs the sites in as `docker login` does.
    pub(super) fn registry(scene: &mut Scene) -> Self {
        let (port, lab) = (Port::reserve(), &scene.lab);
        fs::write(lab.path("htpasswd"), format!("publisher:{HASHED_PASSWORD}\n")).unwrap();
        let configuration = json!({
            "version": "0.1", "log": {"level": "error", "accesslog": {"disabled": true}}, "http": {"addr": port.address(), "relativeurls": true},
            "storage": {"filesystem": {"rootdirectory": lab.path("registry")}, "delete": {"enabled": true}},
            "auth": {"htpasswd": {"realm": "disks", "path": lab.path("htpasswd")}},
        });
        fs::write(lab.path("registry.yml"), configuration.to_string()).unwrap();
        let registry = installed("docker-registry/usr/bin/docker-registry")
            .args(args!["serve", lab.path("registry.yml")]);
        log_in(scene, &port.address().to_string(), "hush");
        Self { _process: registry.listening(&port), port }
    }
}

pub(super) fn log_in(scene: &mut Scene, host: &str, password: &str) {
    let logins = json!({"auths": {host: {"auth": BASE64_STANDARD.encode(format!("publisher:{password}"))}}});
    fs::create_dir_all(scene.lab.path(".docker")).unwrap();
    fs::write(scene.lab.path(".docker/config.json"), logins.to_string()).unwrap();
    scene.depot = format!("oci://{host}/fleet/disks");
}
