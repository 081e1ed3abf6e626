//! `agent nbd`.

use std::{path::PathBuf, sync::Arc};

use blockferry_common::cli::{Notice, stop_requested};
use blockferry_host::task::Blocking;
use blockferry_model::{
    delivery::Rate,
    failure::{Kind, Result, required},
    ids::ImageId,
};
use blockferry_nbd::Tls;
use futures::FutureExt;

use super::Session;
use crate::{
    agent::Agent,
    depots::Wanted,
    nbd::{BootOrders, BootPolicy, Door, Feeder, Fill, Sole, Supplier},
    trust::TrustOptions,
};

/// Serve an image read-only to qemu, libvirt or the kernel, whether or not it has arrived
///
/// What a guest reads is fetched first, and verified before the guest sees it. Guests write to a qcow2 overlay of their
/// own. A read whose blocks nobody can send waits for --retry-for, and then fails.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent nbd web:stable --socket /run/web.sock\n  agent nbd web:stable --listen 127.0.0.1:10809 --depot https://cdn.example/disks --fill never",
    group = clap::ArgGroup::new("where").required(true).args(["socket", "listen"])
)]
pub(super) struct Nbd {
    /// A uuid, a prefix of one, a name or a tag. A tag is looked up once, at the start
    image: String,

    /// Listen on this Unix socket
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,

    /// Listen on this address. Beyond loopback it needs --tls or --insecure
    #[arg(long, value_name = "ADDR")]
    listen: Option<String>,

    /// A directory with ca-cert.pem, server-cert.pem and server-key.pem, as qemu has them. Clients need a certificate of
    /// that authority
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,

    /// Listen beyond loopback without TLS, open to anyone who can reach the address
    #[arg(long, conflicts_with = "tls")]
    insecure: bool,

    /// Whether to fetch what is not read
    #[arg(long, value_name = "WHEN", default_value = "now")]
    fill: Fill,

    /// What to do about the order in which boots read the image
    #[arg(long, value_name = "HOW", default_value = "auto")]
    boot_order: BootPolicy,

    /// Use at most this much of the link, such as 50Mbit, 5MB or 5MiB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,

    #[command(flatten)]
    trust: TrustOptions,
}

impl Nbd {
    /// It ends by itself when it is told to stop, once it has kept the boot order.
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let stop = stop_requested()?.shared();
        let (door, agent, (image, supplier)) = tokio::select! {
            begun = self.begin(session) => begun?,
            () = stop.clone() => return Ok(()),
        };
        let (tracker, depots) = match &supplier {
            Supplier::Tracker(_) => (Some(session.tracker.clone()), Vec::new()),
            Supplier::Depots(depots, _) => (None, depots.all.clone()),
        };
        let orders =
            BootOrders { boots: agent.library.boots.clone(), tracker, depots, policy: self.boot_order };
        let feeder = Feeder::new(&agent, supplier, image, self.fill, self.limit, session.retry_for);
        let serve = async {
            feeder.ready().await?;
            session.output.listening(&door.url(&image.to_string()));
            match door.serve(Arc::new(Sole { served: feeder.served.clone(), reference: self.image })).await {}
        };
        tokio::select! {
            failure = feeder.run() => Err(failure),
            failed = serve => failed,
            () = orders.tend(&feeder.served, stop) => Ok(()),
        }
    }

    async fn begin(&self, session: &Session) -> Result<(Door, Agent, (ImageId, Supplier))> {
        let (tls, policy) = (self.tls.as_deref().map(Tls::load).transpose()?, self.trust.policy()?);
        let door = match &self.listen {
            Some(address) => Door::tcp(address, tls, self.insecure, "--tls").await?,
            None => Door::unix(required(self.socket.as_ref())?, tls).await?,
        };
        let (agent, insists) = (session.agent()?, policy.is_some());
        policy.into_iter().for_each(|policy| agent.library.releases.insist_on(policy));
        let found = match session.is_alone() {
            true => self.find_in_depots(session, &agent, insists).await?,
            false => self.find_by_tracker(session, &agent, insists).await?,
        };
        Ok((door, agent, found))
    }

    /// What the site holds it has let in before, so that is served with no tracker, unless this command `insists` on a check.
    async fn find_by_tracker(
        &self,
        session: &Session,
        agent: &Agent,
        insists: bool,
    ) -> Result<(ImageId, Supplier)> {
        let image = session.patience.persist(|| session.resolve_here(agent, &self.image)).await?;
        if !insists && holds(agent, image).await? {
            return Ok((image, Supplier::Tracker(None)));
        }
        let offered = session.patience.persist(|| agent.registrar.offered(image)).await?;
        agent.registrar.vouch_for(&self.image, image).await?;
        agent.registrar.admit(image, offered.clone()).await?;
        Ok((image, Supplier::Tracker(offered)))
    }

    async fn find_in_depots(
        &self,
        session: &Session,
        agent: &Agent,
        insists: bool,
    ) -> Result<(ImageId, Supplier)> {
        let depots = session.open_depots(self.limit)?;
        let wanted = match depots.resolve(&agent.library, &self.image).await {
            Err(failure) if !insists && failure.kind != Kind::Denied => {
                match session.resolve_here(agent, &self.image).await {
                    Ok(image) if holds(agent, image).await? => {
                        if self.image.parse() != Ok(image) {
                            Notice::Warning
                                .tell(&format!("{failure}; serving what that names here, {image}"));
                        }
                        Wanted { image, tagged: None, releases: Vec::new() }
                    }
                    _ => return Err(failure),
                }
            }
            wanted => wanted?,
        };
        Ok((wanted.image, Supplier::Depots(depots, wanted.into())))
    }
}

async fn holds(agent: &Agent, image: ImageId) -> Result<bool> {
    Ok(agent.library.blocking(move |library| library.records.holding(image)).await?.is_some())
}
