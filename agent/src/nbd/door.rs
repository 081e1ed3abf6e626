//! Where NBD clients come in.

use std::{convert::Infallible, path::Path, sync::Arc};

use blockferry_common::net::Listener as TcpListener;
use blockferry_model::failure::{Kind, Result};
use blockferry_nbd::{Exports, Listener, Tls};

pub(crate) struct Door {
    listener: Listener,
    tls: Option<Tls>,
}

impl Door {
    pub(crate) async fn unix(path: &Path, tls: Option<Tls>) -> Result<Self> {
        Ok(Self { listener: Listener::unix(path).await?, tls })
    }

    /// Without TLS, only on loopback unless `insecure`. A refusal names the `option` that turns TLS on.
    pub(crate) async fn tcp(address: &str, tls: Option<Tls>, insecure: bool, option: &str) -> Result<Self> {
        let address = TcpListener::resolve(address).await?;
        if tls.is_none() && !insecure && !address.ip().is_loopback() {
            return Err(Kind::Usage.because(format!(
                "refusing to export on {address} without TLS, since anyone who reaches it could read disks; \
                 give {option} DIR, or accept that with --insecure"
            )));
        }
        Ok(Self { listener: Listener::tcp(TcpListener::open(address).await?)?, tls })
    }

    pub(crate) fn url(&self, name: &str) -> String {
        self.listener.url(name, self.tls.is_some())
    }

    pub(crate) async fn serve(self, exports: Arc<dyn Exports>) -> Infallible {
        self.listener.serve(exports, self.tls).await
    }
}
