//! Gives each daemon one link, which all its connections to other sites share, whoever has dialled.

use crate::{Daemon, DaemonSetup, Link, Port, Process, Program, Relay};

pub struct Switchboard {
    _proxy: Process,
    port: Port,
}

pub struct WiredSite {
    pub daemon: Daemon,
    /// Its `down` is what the site has sent.
    pub link: Relay,
    _outbound: Relay,
}

impl Switchboard {
    pub fn start() -> Self {
        let port = Port::reserve();
        let proxy =
            Program::new("microsocks").args(["-i", "127.0.0.1", "-p", &port.address().port().to_string()]);
        Self { _proxy: proxy.listening(&port), port }
    }

    /// Between two sites, the round trip is that of `link`. Calls to the tracker go round it.
    pub fn connect(&self, daemon: DaemonSetup, tracker: &Daemon, link: Link) -> WiredSite {
        let link = Relay::new(daemon.address(), Link { round_trip: link.round_trip / 2, ..link });
        let outbound = link.outbound(self.port.address());
        let daemon = daemon
            .args(["--advertise", &link.url()])
            .env("FERRY_TRACKER", tracker.url().replace("127.0.0.1", "localhost"))
            .env("ALL_PROXY", format!("socks5://{}", outbound.address()))
            .env("NO_PROXY", "localhost");
        WiredSite { daemon: daemon.start(), link, _outbound: outbound }
    }
}
