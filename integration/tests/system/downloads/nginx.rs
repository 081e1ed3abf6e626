//! nginx, serving the lab's `www` with and without TLS.

use std::fs;

use blockferry_integration::{Port, Process, Program, wait_until};

use super::Scene;

pub(super) struct Nginx {
    pub(super) http: String,
    /// Its certificate is `server.pem`, for 127.0.0.1, from the authority `ca.pem`.
    pub(super) https: String,
    /// It speaks only TLS 1.2, and its certificate is `own.pem`, which it has signed itself.
    pub(super) old_https: String,
    _process: Process,
    _ports: [Port; 3],
}

impl Nginx {
    /// In `locations`, HTTP and HTTPS stand for its two main addresses.
    pub(super) fn start(scene: &Scene, locations: &str) -> Self {
        let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let address = "-addext subjectAltName=IP:127.0.0.1";
        scene.sh(&format!(
            "{make} -subj /CN=ca -keyout ca.key -out ca.pem
            {make} -subj /CN=own {address} -keyout own.key -out own.pem
            {make} -subj /CN=server {address} -addext basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key \
                -keyout server.key -out server.pem"
        ));
        let ports = [(); 3].map(|()| Port::reserve());
        let [plain, secure, old] = ports.each_ref().map(Port::address);
        let (http, https) = (format!("http://{plain}"), format!("https://{secure}"));
        let locations = locations.replace("HTTPS", &https).replace("HTTP", &http);
        let temporaries =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path .;"));
        let configuration = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}}
            http {{
                {} root www;
                log_format brief '$status $uri range=$http_range user=$remote_user via=$http_via';
                access_log access.log brief;
                server {{
                    listen {old} ssl; ssl_protocols TLSv1.2; ssl_certificate own.pem; ssl_certificate_key own.key;
                }}
                server {{
                    listen {plain}; listen {secure} ssl;
                    ssl_protocols TLSv1.3; ssl_certificate server.pem; ssl_certificate_key server.key;
                    {locations}
                }}
            }}",
            temporaries.concat()
        );
        let lab = &scene.fleet.lab;
        fs::write(lab.path("nginx.conf"), configuration).unwrap();
        let nginx = Program::server("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
        let process = nginx.args([lab.path("")]).listening(&ports[0]);
        Self { http, https, old_https: format!("https://{old}"), _process: process, _ports: ports }
    }
}

/// Waits until nginx has logged a request with these words, which it does after it has answered.
#[track_caller]
pub(super) fn wait_for_request(scene: &Scene, words: &str) {
    wait_until(words, || fs::read_to_string(scene.fleet.lab.path("access.log")).unwrap().contains(words));
}
