//! Answers one request: compresses frames on all cores, and puts them on the link in order.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use blockferry_common::net::Pacer;
use blockferry_host::{
    fault,
    task::{blocking, cores},
};
use blockferry_model::{
    block::{BLOCK, Extent, Position},
    delivery::Level,
    failure::{Kind, Malformed, Result, ensure},
    ids::ImageId,
    runs::Runs,
};
use blockferry_proto::{self as proto, Chunk, FromSource, from_source::Message, request::Mode};
use bytes::Bytes;
use futures::{StreamExt, stream};
use prost::Message as _;
use tokio::sync::mpsc;

use super::Gauge;
use crate::{
    agent::Agent,
    delta::{self, Encoder, FRAME_BLOCKS, Gathered, Levels, Offered, Sketches},
    file,
    library::Library,
    link,
    queue::Turn,
};

const CHUNK_BYTES: usize = 32 << 10;
/// The first batches are short, so that the link starts early and its rate is soon known.
const FIRST_BATCH_BLOCKS: u64 = 256;
const SAY_TO_WAIT_EVERY: Duration = Duration::from_secs(2);
/// Before the first frame, either end may have a large disk to read.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(60 * 60);

pub(super) struct Request {
    wanted: Runs,
    references: Runs,
    mode: Mode,
    compression: Option<Level>,
    takes_empty_chunks: bool,
}

impl Request {
    pub(super) fn new(wanted: Runs, references: Runs, message: proto::Request) -> Result<Self> {
        ensure(
            [&wanted, &references].iter().all(|runs| runs.blocks() == runs.end().0),
            "a list of blocks has gaps",
        )?;
        let mode = Mode::try_from(message.mode).map_err(|_| Malformed("a request has an unknown mode"))?;
        Ok(Self {
            wanted,
            references,
            mode,
            compression: message.compression.map(Level::try_from).transpose()?,
            takes_empty_chunks: message.takes_empty_chunks,
        })
    }

    /// Opens the wanted blocks and the references. Without the references, frames are only larger.
    fn open(&self, library: &Library) -> Result<(Gathered, Gathered)> {
        Ok((
            Gathered::for_sending(library, &self.wanted)?,
            Gathered::for_sending(library, &self.references).unwrap_or_default(),
        ))
    }

    /// Holds the wanted blocks against this library's own seals.
    fn check(&self, library: &Library, wanted: &Gathered) -> Result<()> {
        wanted.holders.ensure_unchanged(&wanted.recipe, wanted.extent())?;
        library.blame(&wanted.holders, self.wanted.iter().copied().collect())?.pop().map_or(Ok(()), Err)
    }
}

pub(super) struct Sender<'a> {
    pub(super) agent: &'a Agent,
    pub(super) outgoing: &'a mpsc::Sender<FromSource>,
    pub(super) granted: &'a BTreeSet<ImageId>,
    pub(super) gauge: &'a Gauge,
    pub(super) pacer: &'a Pacer,
}

impl Sender<'_> {
    pub(super) async fn answer_all(
        &self,
        mut requests: mpsc::Receiver<Request>,
        mut offers: mpsc::Receiver<proto::Offer>,
    ) -> Result<()> {
        while let Some(request) = requests.recv().await {
            if !(request.wanted.files().is_subset(self.granted)
                && request.references.files().is_subset(self.granted))
            {
                return Err(Kind::Denied.because("blocks were asked for that the tracker did not grant"));
            }
            let (_turn, request) = (self.take_turn(&request).await?, Arc::new(request));
            let asked = request.clone();
            let (wanted, references) = self.agent.with_library(move |library| asked.open(library)).await?;
            let holders = [&wanted, &references].map(|gathered| gathered.holders.clone());
            // Pings go on while a read hangs, so the destination could not tell.
            let hang = file::hang(|path| holders.iter().any(|holders| holders.has_file_at(path)));
            tokio::select! {
                answered = self.answer(request, wanted.into(), references, &mut offers) => answered?,
                failure = hang => return Err(failure),
                () = self.gauge.stands_still_for(LONGEST_STANDSTILL) => {
                    return Err(Kind::Interrupted.because("the destination has stopped taking blocks"));
                }
            }
        }
        Ok(())
    }

    /// A destination gives up a source that is silent, so it is told to wait.
    async fn take_turn(&self, request: &Request) -> Result<Turn<'_>> {
        let mut turn = std::pin::pin!(self.agent.sending.enter());
        loop {
            match tokio::time::timeout(SAY_TO_WAIT_EVERY, &mut turn).await {
                Ok(turn) => return turn,
                Err(_) if request.takes_empty_chunks => self.send(Message::Chunk(Chunk::default())).await?,
                Err(_) => {}
            }
        }
    }

    async fn answer(
        &self,
        request: Arc<Request>,
        wanted: Arc<Gathered>,
        references: Gathered,
        offers: &mut mpsc::Receiver<proto::Offer>,
    ) -> Result<()> {
        let (mode, compression, blocks) = (request.mode, request.compression, wanted.extent().blocks);
        tracing::debug!(wanted = blocks, references = references.extent().blocks, "asked");
        let read = wanted.clone();
        match mode {
            Mode::Checked => self.agent.with_library(move |library| request.check(library, &read)).await?,
            Mode::SampleFirst => {
                self.send(Message::Sample(blocking(move || delta::sample(&read)).await?)).await?
            }
            Mode::Delta | Mode::Plain => {}
        }
        let sketched = blocking(move || (Sketches::of(&references, blocks), references));
        let (mut offered, mut offer_due) = (Offered::default(), mode == Mode::SampleFirst);
        while offer_due {
            let offer = offers.recv().await.ok_or_else(link::closed)?;
            offered.extend_from(&offer)?;
            offer_due = !offer.last;
        }
        let (sketches, references) = sketched.await;
        tracing::debug!("ready to send");
        self.stream(wanted, Arc::new(Encoder { references, sketches, offered }), compression).await
    }

    async fn stream(
        &self,
        wanted: Arc<Gathered>,
        encoder: Arc<Encoder>,
        compression: Option<Level>,
    ) -> Result<()> {
        // The gauge bounds what waits here.
        let (ready, mut queue) = mpsc::unbounded_channel::<Bytes>();
        let compress = async move {
            let encode = |extent| {
                let (wanted, encoder) = (wanted.clone(), encoder.clone());
                async move {
                    let fitting = self.gauge.next_levels().await;
                    let levels = compression.map_or(fitting, Levels::from);
                    let frames = blocking(move || encode(&wanted, extent, &encoder, levels)).await?;
                    let bytes: usize = frames.iter().map(Bytes::len).sum();
                    tracing::debug!(
                        level = levels.new.0,
                        blocks = extent.blocks,
                        frames = frames.len(),
                        bytes,
                        "compressed"
                    );
                    Result::<_>::Ok(frames)
                }
            };
            let mut batches = stream::iter(batches(wanted.extent())).map(encode).buffered(cores()).boxed();
            while let Some(frames) = batches.next().await.transpose()? {
                for frame in frames {
                    self.gauge.produced(frame.len());
                    ready.send(frame).map_err(|_| link::closed())?;
                }
            }
            Result::<()>::Ok(())
        };
        let transmit = async {
            while let Some(mut frame) = queue.recv().await {
                while !frame.is_empty() {
                    let data = frame.split_to(CHUNK_BYTES.min(frame.len()));
                    // One after the other, the two waits would add up and halve a low rate.
                    tokio::join!(self.gauge.admit(data.len()), self.pacer.admit(data.len()));
                    self.send(Message::Chunk(Chunk { data, last: frame.is_empty() })).await?;
                }
            }
            Ok(())
        };
        tokio::try_join!(compress, transmit).map(drop)
    }

    async fn send(&self, message: Message) -> Result<()> {
        link::send(self.outgoing, FromSource { message: Some(message) }).await
    }
}

/// Cuts the wanted blocks into batches that double in length up to that of the longest frame.
fn batches(whole: Extent) -> impl Iterator<Item = Extent> + Send {
    let batch = move |start: Position, blocks: u64| {
        (start < whole.end()).then(|| start.extent(blocks.min(whole.end() - start)))
    };
    std::iter::successors(batch(whole.start, FIRST_BATCH_BLOCKS), move |last| {
        batch(last.end(), FRAME_BLOCKS.min(2 * last.blocks))
    })
}

fn encode(wanted: &Gathered, extent: Extent, encoder: &Encoder, levels: Levels) -> Result<Vec<Bytes>> {
    let mut blocks = wanted.read(extent)?;
    wanted.holders.ensure_unchanged(&wanted.recipe, extent)?;
    if let Some(damage) = fault::requested("send.blocks") {
        inflict(&damage, &mut blocks);
    }
    Ok(encoder.encode(&blocks, levels)?.iter().map(|frame| frame.encode_to_vec().into()).collect())
}

/// Holds blocks back as a test asks, or damages them where only the destination's checksum and seals can notice.
fn inflict(damage: &str, blocks: &mut [u8]) {
    let blocks = blocks.as_chunks_mut::<BLOCK>().0;
    match (damage, blocks.len()) {
        _ if damage.starts_with("hold:") => drop(fault::obey(damage)),
        ("swap", 2..) => blocks.swap(0, 1),
        ("drop", _) => blocks[0].fill(0),
        _ => blocks[0][0] ^= 1,
    }
}
