//! Opens connections.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use blockferry_model::{
    address::{Address, Url},
    failure::{Failure, Kind, Result},
};
use hyper_util::rt::TokioIo;
use tokio::sync::mpsc;
use tonic::transport::Endpoint;

use super::{
    Accepted, Access, AuthorityId, Channel, Credentials, Keyring, Meter, Peer, Stream, WINDOW,
    approach::{Approach, Expect, Security},
    channel::PeerSlot,
    trackers::Trackers,
};

/// Knows how to reach the tracker, and what to show whoever it dials.
#[derive(Clone)]
pub struct Dialer {
    trackers: Trackers,
    /// Set within the tracker's own process, whose site calls it without a socket.
    shortcut: Option<mpsc::Sender<Accepted>>,
    keyring: Option<Keyring>,
    /// For one that has no credentials yet: whose tracker it must be.
    pinned: Option<AuthorityId>,
    /// A proxy in front of the tracker ends TLS.
    uses_tokens: bool,
    heeds_proxies: bool,
}

impl Dialer {
    pub fn new(tracker: Url, credentials: Option<Credentials>) -> Self {
        let (trackers, keyring) = (Trackers::new(tracker, Vec::new()), credentials.map(Into::into));
        Self { trackers, shortcut: None, keyring, pinned: None, uses_tokens: false, heeds_proxies: false }
    }

    /// Adds trackers of the same catalog to turn to, in this order, when the one in use fails.
    pub fn with_spares(self, spares: Vec<Url>) -> Self {
        Self { trackers: Trackers::new(self.trackers.current().clone(), spares), ..self }
    }

    /// Has it go through the proxies that the environment names.
    pub fn heeding_proxies(self) -> Self {
        Self { heeds_proxies: true, ..self }
    }

    pub fn using_tokens(self, uses_tokens: bool) -> Self {
        Self { uses_tokens, ..self }
    }

    pub fn showing(self, keyring: Option<Keyring>) -> Self {
        Self { keyring, ..self }
    }

    /// One that shows nothing, and takes only a tracker of this authority.
    pub(super) fn as_stranger(&self, authority: AuthorityId) -> Self {
        Self { keyring: None, pinned: Some(authority), ..self.clone() }
    }

    pub(super) fn with_shortcut(self, shortcut: mpsc::Sender<Accepted>) -> Self {
        Self { shortcut: Some(shortcut), ..self }
    }

    pub fn keyring(&self) -> Option<&Keyring> {
        self.keyring.as_ref()
    }

    pub fn identity(&self) -> Access {
        self.keyring.as_ref().map(|keyring| keyring.current().identity)
    }

    pub fn connect(&self, address: &Address, expect: Expect, meter: &Meter) -> Channel {
        let (slot, uses_tokens) = (PeerSlot::new(None), self.uses_tokens && *address == Address::Tracker);
        let state =
            (self.clone(), address.clone(), meter.clone(), slot.clone(), Arc::new(AtomicBool::new(false)));
        let connector = tower::service_fn(move |_| {
            let (dialer, address, meter, peer, tried) = state.clone();
            async move {
                if expect == Expect::Tracker {
                    let again = tried.swap(true, Relaxed);
                    dialer
                        .trackers
                        .choose(again, dialer.pinned.is_none(), |url| dialer.candidate(url, &meter))
                        .await?;
                }
                let (stream, identity) = dialer.open(&address, expect, &meter).await?;
                if !uses_tokens {
                    peer.send_replace(Some(identity));
                }
                Ok::<_, Failure>(TokioIo::new(stream))
            }
        });
        let at = |scheme| {
            Endpoint::from_shared(format!("{scheme}://{}", self.url(address).authority()))
                .expect("a Url holds a parsed authority")
        };
        let endpoint = at("http")
            .origin(at(if uses_tokens { "https" } else { "http" }).uri().clone())
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW);
        Channel::new(
            move || endpoint.connect_with_connector_lazy(connector.clone()),
            self.keyring(),
            uses_tokens,
            slot,
        )
    }

    fn candidate(&self, url: &Url, meter: &Meter) -> Channel {
        Self { trackers: Trackers::new(url.clone(), Vec::new()), ..self.clone() }.connect(
            &Address::Tracker,
            Expect::Candidate,
            meter,
        )
    }

    fn url<'a>(&'a self, address: &'a Address) -> &'a Url {
        match address {
            Address::Tracker => self.trackers.current(),
            Address::Url(url) => url,
        }
    }

    async fn open(
        &self,
        address: &Address,
        expect: Expect,
        meter: &Meter,
    ) -> Result<(Box<dyn Stream>, Access)> {
        let own = self.identity();
        if let (Address::Tracker, Some(shortcut)) = (address, &self.shortcut) {
            let (near, far) = tokio::io::duplex(1 << 20);
            let accepted = Accepted::new(Box::new(far), Peer::Itself(own.clone()), Meter::default());
            shortcut
                .send(accepted)
                .await
                .map_err(|_| Kind::Interrupted.because("the tracker is stopping"))?;
            return Ok((Box::new(near), own));
        }
        own.map_or(Ok(()), |own| own.check_expiry())?;
        let url = self.url(address);
        let security = match (self.keyring.as_ref().map(Keyring::current), self.pinned) {
            (None, None) if url.insists_on_tls() || self.uses_tokens => {
                return Err(Kind::Denied
                    .because(format!("{url} needs credentials: give --credentials or FERRY_CREDENTIALS")));
            }
            (None, None) => Security::None,
            _ if self.uses_tokens && *address == Address::Tracker => Security::Public,
            (Some(credentials), _) => Security::Mutual(credentials.into()),
            (None, Some(authority)) => Security::Pinned(authority),
        };
        Approach { url, expect, security, meter }.open(self.heeds_proxies).await
    }
}
