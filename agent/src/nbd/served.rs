//! One image as its clients read it.

use std::{ops::Range, sync::Arc, time::Duration};

use async_trait::async_trait;
use blockferry_engine::{Engine, Priority, Transfer, View};
use blockferry_host::task::{Blocking, blocking};
use blockferry_library::Library;
use blockferry_model::{
    block::{Buffer, Extent, Position},
    failure::{Kind, Result},
    ids::ImageId,
    names::printable,
};
use blockferry_nbd::{Export, Exports, Stretch};
use bytes::Bytes;
use tokio::{sync::watch, time::Instant};

use super::{foresight::Foresight, recorder::Recorder};

/// Longer than a transfer takes to give a source up. A read that has seen no block for so long waits for another process.
const STANDSTILL: Duration = Duration::from_secs(5 * 60);

pub(crate) struct Served {
    pub(super) image: ImageId,
    pub(super) library: Library,
    pub(super) view: watch::Sender<Option<Arc<View>>>,
    pub(super) recorder: Arc<Recorder>,
    /// None if nothing fetches for it.
    pub(super) line: Option<Arc<Line>>,
}

/// What passes between the readers and the feeder.
pub(crate) struct Line {
    pub(super) engine: Arc<Engine>,
    pub(super) retry_for: Duration,
    /// The one that is running.
    pub(super) transfer: watch::Sender<Option<Arc<Transfer>>>,
    /// The reads that wait for blocks.
    pub(super) waiting: watch::Sender<usize>,
    pub(super) foresight: watch::Sender<Foresight>,
}

impl Served {
    pub(super) fn new(library: Library, image: ImageId, line: Option<Arc<Line>>) -> Self {
        Self { image, library, view: watch::Sender::new(None), recorder: Arc::default(), line }
    }

    /// Reads from the library's own copy from now on.
    pub(super) async fn look_at_the_library(&self) -> Result<()> {
        let image = self.image;
        let view = self.library.blocking(move |library| View::held(library, image)).await?;
        self.view.send_replace(Some(view.into()));
        Ok(())
    }

    /// The library may have found other files for the image since the view was taken.
    async fn is_mended(&self) -> bool {
        let image = self.image;
        let holding = self.library.blocking(move |library| library.records.holding(image)).await;
        holding.is_ok_and(|holding| holding.is_some_and(|holding| holding.is_sound()))
            && self.look_at_the_library().await.is_ok()
    }

    pub(super) async fn view(&self) -> Arc<View> {
        let mut views = self.view.subscribe();
        loop {
            if let Some(view) = views.borrow_and_update().clone() {
                return view;
            }
            // This cannot fail while `self` holds the sender.
            let _ = views.changed().await;
        }
    }

    /// Resolves once a first block has been verified.
    pub(crate) async fn ready(&self) -> Result<()> {
        let first = self.view().await.outline().spans().first().map(|span| span.extent.start);
        let Some(first) = first else { return Ok(()) };
        self.read(first.extent(1)).await.map(drop)
    }

    /// For one client, until it is dropped.
    pub(super) async fn lend(self: Arc<Self>, name: String) -> Arc<dyn Export> {
        let size = self.view().await.outline().size();
        self.recorder.client_came();
        Arc::new(Client { served: self, name, size })
    }

    async fn read(&self, extent: Extent) -> Result<Buffer> {
        let (began, mut views, mut waiting, mut failed) = (Instant::now(), self.view.subscribe(), None, None);
        let mut has_looked = false;
        loop {
            views.mark_unchanged();
            let (view, library) = (self.view().await, self.library.clone());
            let first_span =
                view.outline().spans().get(view.outline().touching(extent).start).map(|span| span.extent);
            let read = move || view.read(extent).map_err(|miss| view.blame(&library, miss));
            let (failure, line) = match (blocking(read).await, &self.line) {
                (Err(failure), Some(line)) => (failure, line),
                (Err(_), None) if !std::mem::replace(&mut has_looked, true) && self.is_mended().await => {
                    continue;
                }
                (read, _) => {
                    return read.inspect_err(|failure| self.library.directory.warn_once(failure.to_string()));
                }
            };
            tracing::debug!("a read waits: {failure}");
            waiting.get_or_insert_with(|| line.wait_for(first_span));
            tokio::select! {
                biased;
                read = line.fetch(extent, &mut failed) => match read {
                    Err(failure) if failure.kind != Kind::Denied && began.elapsed() < line.retry_for => {}
                    read => return read,
                },
                _ = views.changed() => {}
            }
        }
    }
}

impl Line {
    pub(super) fn new(engine: Arc<Engine>, retry_for: Duration) -> Self {
        let (transfer, waiting, foresight) = Default::default();
        Self { engine, retry_for, transfer, waiting, foresight }
    }

    fn wait_for(&self, span: Option<Extent>) -> Waiting<'_> {
        self.waiting.send_modify(|count| *count += 1);
        self.foresight.send_if_modified(|foresight| span.is_some_and(|span| foresight.missed(span)));
        Waiting(self)
    }

    /// From any transfer but the one that has `failed` it before.
    async fn fetch(&self, extent: Extent, failed: &mut Option<Arc<Transfer>>) -> Result<Buffer> {
        let is_new = |now: &Option<Arc<Transfer>>| {
            now.as_ref().is_some_and(|now| failed.as_ref().is_none_or(|old| !Arc::ptr_eq(now, old)))
        };
        let mut transfers = self.transfer.subscribe();
        let next = async { transfers.wait_for(is_new).await.ok()?.clone() };
        let transfer = tokio::time::timeout(STANDSTILL, next).await.ok().flatten();
        let transfer = transfer.ok_or_else(|| Kind::Interrupted.because("no transfer can be begun"))?;
        let stands_still = async {
            let mut progress = transfer.progress();
            while tokio::time::timeout(STANDSTILL.max(self.retry_for), progress.changed()).await.is_ok() {}
            Kind::Interrupted.because("no block arrives; another process may be fetching the same image")
        };
        let read = tokio::select! {
            read = self.engine.read(&transfer, extent, Priority::Urgent) => read,
            failure = stands_still => Err(failure),
        };
        // A span that has passed may have rotted since, and only a new transfer checks it again.
        read.inspect_err(|failure| failed.insert(transfer.clone()).abandon(failure.clone()))
    }
}

struct Waiting<'a>(&'a Line);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.send_modify(|count| *count -= 1);
    }
}

struct Client {
    served: Arc<Served>,
    name: String,
    size: u64,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.served.recorder.client_left();
    }
}

#[async_trait]
impl Export for Client {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn description(&self) -> String {
        format!("Blockferry image {} at {}", self.served.image, self.served.library.name().site)
    }

    fn size(&self) -> u64 {
        self.size
    }

    async fn read(&self, range: Range<u64>) -> Result<Bytes> {
        let (served, extent) = (&self.served, Extent::touching(range.clone()));
        let view = served.view().await;
        let _reading = served.recorder.note(view.outline(), extent);
        for line in served.line.iter().filter(|_| !view.is_whole()) {
            line.foresight.send_if_modified(|foresight| foresight.saw(extent));
        }
        drop(view);
        let start = (range.start - extent.start.offset()) as usize;
        Ok(Bytes::from_owner(served.read(extent).await?)
            .slice(start..start + (range.end - range.start) as usize))
    }

    async fn map(&self, range: Range<u64>, most: usize) -> Result<Vec<Stretch>> {
        let (view, mut stretches, mut at) = (self.served.view().await, Vec::<Stretch>::new(), range.start);
        let within = |position: Position| position.offset().clamp(range.start, range.end);
        let data = view.possible_data(Extent::touching(range.clone()));
        let ends = data.flat_map(|data| [(within(data.start), true), (within(data.end()), false)]);
        for (end, is_hole) in ends.chain([(range.end, true)]) {
            let (bytes, is_full) = (end - std::mem::replace(&mut at, end), stretches.len() >= most);
            match stretches.last_mut() {
                _ if bytes == 0 => {}
                Some(last) if last.is_hole == is_hole => last.bytes += bytes,
                _ if is_full => break,
                _ => stretches.push(Stretch { bytes, is_hole }),
            }
        }
        Ok(stretches)
    }
}

/// One image, as the default export, and by its uuid and what it was asked for as.
pub(crate) struct Sole {
    pub(crate) served: Arc<Served>,
    pub(crate) reference: String,
}

#[async_trait]
impl Exports for Sole {
    async fn names(&self) -> Result<Vec<String>> {
        Ok(vec![self.served.image.to_string()])
    }

    async fn open(&self, name: &str) -> Result<Arc<dyn Export>> {
        let image = self.served.image;
        if !(name.is_empty() || name == self.reference || name.parse() == Ok(image)) {
            return Err(Kind::NotFound.because(format!("this serves {image}, and not {}", printable(name))));
        }
        Ok(self.served.clone().lend(image.to_string()).await)
    }
}
