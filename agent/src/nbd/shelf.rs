//! A daemon's exports: every image that its site holds, by uuid, tag or name.

use std::{
    collections::{BTreeSet, HashMap},
    convert::Infallible,
    future::{pending, ready},
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use async_trait::async_trait;
use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    failure::{Kind, Result},
    ids::{ImageId, texts},
    names::printable,
};
use blockferry_nbd::{Export, Exports, Tls};
use blockferry_peer::Registrar;
use futures::future::{OptionFuture, join_all};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{BootOrders, BootPolicy, Door, Served};
use crate::{agent::Agent, reference::find};

const ASK_FOR: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[command(next_help_heading = "Exporting by NBD")]
pub(crate) struct ShelfOptions {
    /// Export all of the site's images and tags, read-only, on this Unix socket
    #[arg(long, value_name = "PATH")]
    nbd_socket: Option<PathBuf>,

    /// The same on this address. Beyond loopback it needs --nbd-tls or --insecure
    #[arg(long, value_name = "ADDR")]
    nbd_listen: Option<String>,

    /// For --nbd-listen: a directory with ca-cert.pem, server-cert.pem and server-key.pem, as qemu has them. Clients need a
    /// certificate of that authority
    #[arg(long, value_name = "DIR", requires = "nbd_listen")]
    nbd_tls: Option<PathBuf>,
}

impl ShelfOptions {
    /// Listens now. The future serves.
    pub(crate) async fn open(
        &self,
        agent: &Agent,
        insecure: bool,
    ) -> Result<impl Future<Output = Infallible> + use<>> {
        let tls = self.nbd_tls.as_deref().map(Tls::load).transpose()?;
        let tcp = OptionFuture::from(
            self.nbd_listen.as_ref().map(|address| Door::tcp(address, tls, insecure, "--nbd-tls")),
        );
        let tcp = tcp.await.transpose().map_err(|failure| failure.during("--nbd-listen"))?;
        let unix = OptionFuture::from(self.nbd_socket.as_ref().map(|path| Door::unix(path, None)))
            .await
            .transpose()?;
        let registrar = Some(agent.registrar.clone()).filter(|_| !agent.is_alone);
        let shelf = Arc::new(Shelf { library: agent.library.clone(), registrar, open: Mutex::default() });
        let doors = Vec::from_iter(tcp.into_iter().chain(unix));
        doors.iter().for_each(|door| tracing::info!("exporting on {}", door.url("")));
        Ok(async move {
            join_all(doors.into_iter().map(|door| door.serve(shelf.clone()))).await;
            pending().await
        })
    }
}

struct Shelf {
    library: Library,
    registrar: Option<Registrar>,
    /// The clients of an image share what has been verified of it.
    open: Mutex<HashMap<ImageId, Weak<Served>>>,
}

impl Shelf {
    /// A tag means what the site has taken or linked. A staged image has no link, so only the tracker can tell its tag from a name.
    async fn resolve(&self, name: &str) -> Result<ImageId> {
        if let Ok(image) = name.parse() {
            return Ok(image);
        }
        let reference = name.to_owned();
        let here = move |library: &Library| {
            let Ok(tag) = reference.parse() else { return Ok((None, find(library, &reference, true)?)) };
            let tagged = library.releases.taken(&tag)?.or(library.tags.images()?.remove(&tag));
            Ok((tagged, find(library, &reference, true)?))
        };
        let unknown = || {
            Kind::NotFound.because(format!(
                "nothing is called {:?} here; `nbdinfo --list` shows the exports",
                printable(name)
            ))
        };
        let (tagged, named) = self.library.blocking(here).await?;
        let Some(registrar) = self.registrar.as_ref().filter(|_| tagged.is_none() && !name.is_empty()) else {
            return tagged.or(named).ok_or_else(unknown);
        };
        match registrar.tracker().image_at(name, Some(&self.library.name().site)).await {
            Ok(image) => registrar.vouch_for(name, image.id).await.map(|()| image.id),
            Err(failure) if matches!(failure.kind, Kind::NotFound | Kind::Usage) => named.ok_or_else(unknown),
            Err(failure) => Err(failure),
        }
    }

    async fn take_up(&self, image: ImageId) -> Result<Arc<Served>> {
        let served = Arc::new(Served::new(self.library.clone(), image, None));
        served.look_at_the_library().await?;
        let (outline, recorder, mut views) =
            (served.view().await.outline().clone(), served.recorder.clone(), served.view.subscribe());
        let tracker = self.registrar.as_ref().map(|registrar| registrar.tracker().clone());
        let orders = BootOrders {
            boots: self.library.boots.clone(),
            tracker,
            depots: Vec::new(),
            policy: BootPolicy::Auto,
        };
        // The receiver holds the view's leases, so it is apart from what may wait for the tracker.
        let closed = tokio::spawn(async move { while views.changed().await.is_ok() {} });
        tokio::spawn(async move {
            let (known, outline) = orders.find(image, ready(outline)).await;
            orders.record(&recorder, &outline, known, async { drop(closed.await) }).await;
        });
        Ok(served)
    }
}

#[async_trait]
impl Exports for Shelf {
    async fn names(&self) -> Result<Vec<String>> {
        let (mut holdings, linked) = self
            .library
            .blocking(|library| Ok((library.records.inventory()?.holdings, library.tags.images()?)))
            .await?;
        holdings.retain(|_, holding| holding.is_sound());
        let listed = OptionFuture::from(
            self.registrar.as_ref().map(|registrar| timeout(ASK_FOR, registrar.tracker().tags(None))),
        );
        let known = listed.await.into_iter().flatten().flatten().flatten().map(|tag| (tag.name, tag.image));
        let tags = BTreeSet::from_iter(
            known.chain(linked).filter(|(_, image)| holdings.contains_key(image)).map(|(tag, _)| tag),
        );
        Ok([texts(tags), texts(holdings.keys())].concat())
    }

    async fn open(&self, name: &str) -> Result<Arc<dyn Export>> {
        let late =
            |_| Kind::Interrupted.because("the tracker does not answer; ask for the image by its uuid");
        let image = timeout(ASK_FOR, self.resolve(name)).await.map_err(late)??;
        let holding = self.library.blocking(move |library| library.records.holding(image)).await?;
        if !holding.is_some_and(|holding| holding.is_sound()) {
            return Err(self.library.directory.not_held(image));
        }
        let shared = self.open.lock().get(&image).and_then(Weak::upgrade);
        let served = match shared {
            Some(served) => served,
            None => self.take_up(image).await?,
        };
        {
            let mut open = self.open.lock();
            open.retain(|_, served| served.strong_count() > 0);
            open.insert(image, Arc::downgrade(&served));
        }
        Ok(served.lend(name.into()).await)
    }
}
