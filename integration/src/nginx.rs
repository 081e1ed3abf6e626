//! nginx, serving the lab's `www` with and without TLS.

use std::{fs, net::SocketAddr, path::PathBuf};

use crate::{Lab, Port, Process, Program, wait_until};

pub struct Nginx {
    pub http: String,
    /// Its certificate is `server.pem`, for 127.0.0.1, from the authority `ca.pem`.
    pub https: String,
    /// It speaks only TLS 1.2, and its certificate is `own.pem`, which it has signed itself.
    pub old_https: String,
    log: PathBuf,
    _process: Process,
    ports: [Port; 3],
}

impl Nginx {
    /// In `locations`, HTTP and HTTPS stand for its two main addresses. The zone `hasty` allows 20 requests a second.
    pub fn start(lab: &Lab, locations: &str) -> Self {
        let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        let address = "-addext subjectAltName=IP:127.0.0.1";
        lab.sh(&format!(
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
                limit_req_zone $server_port zone=hasty:32k rate=20r/s;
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
        fs::write(lab.path("nginx.conf"), configuration).expect("the lab takes a file");
        let nginx = Program::server("nginx").args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
        let process = nginx.args([lab.path("")]).listening(&ports[0]);
        Self {
            http,
            https,
            old_https: format!("https://{old}"),
            log: lab.path("access.log"),
            _process: process,
            ports,
        }
    }

    /// That of `http`.
    pub fn address(&self) -> SocketAddr {
        self.ports[0].address()
    }

    /// A line for each request so far. It logs one after it has answered.
    pub fn requests(&self) -> Vec<String> {
        fs::read_to_string(&self.log).expect("nginx keeps a log").lines().map(Into::into).collect()
    }

    #[track_caller]
    pub fn wait_for_request(&self, words: &str) {
        wait_until(words, || self.requests().iter().any(|line| line.contains(words)));
    }
}
