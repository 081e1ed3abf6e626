//! The servers that `host`, `hostaddr` and `port` list side by side.

use std::net::IpAddr;

use blockferry_model::failure::Result;

use super::parameters::{Parameters, invalid};

const DEFAULT_PORT: u16 = 5432;
const SOCKET_DIRECTORY: &str = "/var/run/postgresql";

#[derive(Clone)]
pub(super) struct Server {
    /// A name, an address, or the directory of a Unix socket.
    pub(super) host: String,
    /// If there is one it is dialled, and the host only names the server.
    pub(super) address: Option<IpAddr>,
    pub(super) port: u16,
    pub(super) password: Option<String>,
}

impl Server {
    pub(super) fn take_all(given: &mut Parameters) -> Result<Vec<Self>> {
        let [hosts, addresses, ports] = ["host", "hostaddr", "port"].map(|name| {
            given.text(name).map_or_else(Vec::new, |list| list.split(',').map(String::from).collect())
        });
        let count = hosts.len().max(addresses.len()).max(1);
        if !hosts.is_empty() && !addresses.is_empty() && hosts.len() != addresses.len() {
            return Err(invalid("hostaddr", "a list as long as that of the hosts"));
        }
        if ports.len() > 1 && ports.len() != count {
            return Err(invalid("port", "one number, or one for each host"));
        }
        let server = |index: usize| {
            let [host, address, port] =
                [hosts.get(index), addresses.get(index), ports.get(index).or(ports.first())]
                    .map(|item| item.filter(|item| !item.is_empty()));
            let port =
                port.map_or(Some(DEFAULT_PORT), |port| port.trim().parse().ok().filter(|port| *port != 0));
            Ok(Self {
                host: host.or(address).map_or(SOCKET_DIRECTORY, String::as_str).into(),
                address: address
                    .map(|text| text.parse())
                    .transpose()
                    .map_err(|_| invalid("hostaddr", "an IP address"))?,
                port: port.ok_or_else(|| invalid("port", "a number from 1 to 65535"))?,
                password: None,
            })
        };
        (0..count).map(server).collect()
    }

    /// Whether it is reached by a Unix socket. An `@` stands for Linux's abstract namespace.
    pub(super) fn is_local(&self) -> bool {
        self.address.is_none() && self.host.starts_with(['/', '@'])
    }
}
