//! Keeps a patch's bytes as they arrive, so that sites which ask for the very same can have them at once.
//!
//! Nothing here has been verified. Each destination does that for itself, as with any source.

use std::{
    collections::HashMap,
    fs::File,
    os::unix::fs::FileExt,
    sync::{Arc, OnceLock, Weak},
};

use blockferry_host::task::blocking;
use blockferry_library::Patches;
use blockferry_model::{
    block::bytes_in,
    delivery::{Effort, Level},
    failure::{Kind, Result},
    ids::ImageId,
    plan::Plan,
    runs::Runs,
};
use blockferry_proto::Chunk;
use parking_lot::Mutex;
use tokio::sync::watch;

/// All that decides the parcels of a request with no offer.
#[derive(PartialEq, Eq)]
pub(crate) struct Question {
    pub(crate) wanted: Runs,
    pub(crate) references: Runs,
    pub(crate) compression: Option<Level>,
    pub(crate) effort: Effort,
}

/// The patches that are arriving at this site, by their images.
pub(crate) struct Spools {
    patches: Arc<Patches>,
    open: Mutex<HashMap<ImageId, Weak<Spool>>>,
}

/// One link's spool. Other sites find it for as long as this lasts, which is until the image has been proved.
pub(crate) struct Spooling {
    spools: Arc<Spools>,
    image: ImageId,
    /// The room that the image itself may yet take.
    data: u64,
    begun: OnceLock<Arc<Spool>>,
}

pub(crate) struct Spool {
    /// None if the answer is of use to no other site, or there is no room for it.
    kept: Option<(Question, File)>,
    filled: watch::Sender<Filled>,
}

#[derive(Default)]
struct Filled {
    bytes: u64,
    /// Where each parcel ends.
    ends: Vec<u64>,
    ending: Option<Ending>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Whole,
    Broken,
}

/// The spool is broken if this is dropped before the answer's end.
pub(crate) struct SpoolWriter(Arc<Spool>);

impl Spools {
    pub(crate) fn new(patches: Arc<Patches>) -> Self {
        Self { patches, open: Mutex::default() }
    }

    pub(crate) fn for_plan(self: &Arc<Self>, plan: &Plan) -> Spooling {
        Spooling { spools: self.clone(), image: plan.image, data: plan.data(), begun: OnceLock::new() }
    }

    pub(crate) fn of(&self, image: ImageId) -> Option<Arc<Spool>> {
        self.open.lock().get(&image)?.upgrade()
    }
}

impl Spooling {
    pub(crate) async fn begin(&self, question: Option<Question>) -> SpoolWriter {
        let (patches, data) = (self.spools.patches.clone(), self.data);
        let keep = move |question: Question| {
            patches.spool(data + bytes_in(question.wanted.blocks())).map(|file| (question, file))
        };
        let spool =
            Arc::new(Spool { kept: blocking(|| question.and_then(keep)).await, filled: Default::default() });
        let mut open = self.spools.open.lock();
        open.retain(|_, spool| spool.strong_count() > 0);
        open.insert(self.image, Arc::downgrade(&spool));
        SpoolWriter(self.begun.get_or_init(|| spool).clone())
    }
}

impl SpoolWriter {
    pub(crate) async fn add(&self, chunk: &Chunk) {
        if self.0.kept.is_none() || self.0.filled.borrow().ending.is_some() {
            return;
        }
        let (spool, data, at) = (self.0.clone(), chunk.data.clone(), self.0.filled.borrow().bytes);
        if let Err(error) =
            blocking(move || spool.kept.iter().try_for_each(|(_, file)| file.write_all_at(&data, at))).await
        {
            tracing::info!("the rest of a patch is not forwarded: {error}");
            return self.end(Ending::Broken);
        }
        self.0.filled.send_modify(|filled| {
            filled.bytes += chunk.data.len() as u64;
            filled.ends.extend(chunk.last.then_some(filled.bytes));
        });
    }

    pub(crate) fn finish(&self) {
        self.end(Ending::Whole);
    }

    fn end(&self, ending: Ending) {
        self.0.filled.send_modify(|filled| _ = filled.ending.get_or_insert(ending));
    }
}

impl Drop for SpoolWriter {
    fn drop(&mut self) {
        self.end(Ending::Broken);
    }
}

impl Spool {
    pub(crate) fn answers(&self, question: &Question) -> bool {
        self.kept.as_ref().is_some_and(|(own, _)| own == question)
            && self.filled.borrow().ending != Some(Ending::Broken)
    }

    /// Waits for the chunk that begins `at`, and has at `most` so many bytes. It is none at the answer's end.
    pub(crate) async fn chunk(self: &Arc<Self>, at: u64, most: usize) -> Result<Option<Chunk>> {
        let broken = || Kind::Interrupted.because("it has lost its own source");
        let (end, last) = {
            let mut filled = self.filled.subscribe();
            let filled = filled
                .wait_for(|filled| filled.bytes > at || filled.ending.is_some())
                .await
                .map_err(|_| broken())?;
            if filled.bytes <= at {
                return if filled.ending == Some(Ending::Whole) { Ok(None) } else { Err(broken()) };
            }
            let of_parcel = filled.ends.get(filled.ends.partition_point(|&end| end <= at)).copied();
            let end = of_parcel.unwrap_or(filled.bytes).min(at + most as u64);
            (end, Some(end) == of_parcel)
        };
        let (spool, mut data) = (self.clone(), vec![0; (end - at) as usize]);
        let read = move || {
            spool.kept.iter().try_for_each(|(_, file)| file.read_exact_at(&mut data, at)).map(|()| data)
        };
        let data = blocking(read).await.map_err(|error| Kind::Interrupted.because(error))?.into();
        Ok(Some(Chunk { data, last, followed: false }))
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn question(effort: Effort) -> Question {
        Question { wanted: Runs::default(), references: Runs::default(), compression: None, effort }
    }

    /// With a whole parcel of five bytes, and two of the next.
    async fn begun() -> (SpoolWriter, Arc<Spool>) {
        let kept = Some((question(Effort::Auto), tempfile::tempfile().unwrap()));
        let spool = Arc::new(Spool { kept, filled: Default::default() });
        let writer = SpoolWriter(spool.clone());
        for (data, last) in [("abc", false), ("de", true), ("fg", false)] {
            writer.add(&Chunk { data: data.into(), last, followed: false }).await;
        }
        (writer, spool)
    }

    #[tokio::test]
    async fn chunks_end_where_parcels_do_and_the_answer_only_once_it_is_whole() {
        let (writer, spool) = begun().await;
        for (at, data, last) in [(0, "abcd", false), (4, "e", true), (5, "fg", false)] {
            assert_eq!(
                spool.chunk(at, 4).await,
                Ok(Some(Chunk { data: data.into(), last, followed: false }))
            );
        }
        assert!(spool.chunk(7, 4).now_or_never().is_none());
        writer.finish();
        drop(writer);
        assert_eq!(spool.chunk(7, 4).await, Ok(None));
        assert!(spool.answers(&question(Effort::Auto)) && !spool.answers(&question(Effort::Smallest)));
    }

    #[tokio::test]
    async fn one_that_breaks_gives_what_it_has_and_takes_no_new_site() {
        let (writer, spool) = begun().await;
        drop(writer);
        assert!(matches!(spool.chunk(5, 4).await, Ok(Some(_))));
        assert!(spool.chunk(7, 4).await.unwrap_err().message.contains("lost its own source"));
        assert!(!spool.answers(&question(Effort::Auto)));
    }
}
