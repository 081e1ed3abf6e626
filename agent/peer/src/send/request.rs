//! Answers one request: compresses frames on all cores, and puts them on the link in order.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use blockferry_codec::{self as codec, Encoder, FRAME_BLOCKS, Levels, OfferPart, Offered, Sketches};
use blockferry_common::net::Pacer;
use blockferry_disk::file;
use blockferry_engine::sequence;
use blockferry_host::{
    fault,
    queue::{Queue, Turn},
    task::{Blocking, blocking, cores},
};
use blockferry_library::{Checks, Gathered, Lender};
use blockferry_model::{
    block::{Blocks, Extent, Position},
    delivery::Level,
    failure::{Kind, Malformed, Result, ensure},
    hello::Hello,
    ids::ImageId,
    runs::Runs,
};
use blockferry_proto::{self as proto, Chunk, FromSource, from_source::Message, request::Mode};
use bytes::Bytes;
use futures::{StreamExt, stream};
use prost::Message as _;
use tokio::sync::mpsc;

use super::Gauge;
use crate::{frames::frame_message, link};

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
        Hello::ours().meet(&message.requires, "the source")?;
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
    fn open(&self, lender: &Lender) -> Result<(Gathered, Gathered)> {
        Ok((
            lender.gather_for_sending(&self.wanted)?,
            lender.gather_for_sending(&self.references).unwrap_or_default(),
        ))
    }

    /// Holds the wanted blocks against this library's own seals.
    fn check(&self, checks: &Checks, wanted: &Gathered) -> Result<()> {
        wanted.ensure_unchanged(wanted.extent())?;
        checks
            .blame(&wanted.holders, self.wanted.iter().copied().collect())?
            .pop()
            .map_or(Ok(()), |blamed| Err(blamed.failure))
    }
}

pub(super) struct Answerer<'a> {
    pub(super) lender: &'a Arc<Lender>,
    pub(super) checks: &'a Arc<Checks>,
    pub(super) queue: &'a Queue,
    pub(super) outgoing: &'a mpsc::Sender<FromSource>,
    pub(super) granted: &'a BTreeSet<ImageId>,
    pub(super) gauge: &'a Gauge,
    pub(super) pacer: &'a Pacer,
}

impl Answerer<'_> {
    pub(super) async fn answer_all(
        &self,
        mut requests: mpsc::Receiver<Request>,
        mut offers: mpsc::Receiver<OfferPart>,
    ) -> Result<()> {
        while let Some(request) = requests.recv().await {
            if !(request.wanted.files().is_subset(self.granted)
                && request.references.files().is_subset(self.granted))
            {
                return Err(Kind::Denied.because("blocks were asked for that the tracker did not grant"));
            }
            let (_turn, request) = (self.take_turn(&request).await?, Arc::new(request));
            let asked = request.clone();
            let (wanted, references) = self.lender.blocking(move |lender| asked.open(lender)).await?;
            let holders = [&wanted, &references].map(|gathered| gathered.holders.clone());
            // The connection still answers pings while a read hangs, so only this end can notice that.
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
        let mut turn = std::pin::pin!(self.queue.enter());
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
        offers: &mut mpsc::Receiver<OfferPart>,
    ) -> Result<()> {
        let (mode, compression, blocks) = (request.mode, request.compression, wanted.extent().blocks);
        tracing::debug!(wanted = blocks, references = references.extent().blocks, "asked");
        let read = wanted.clone();
        match mode {
            Mode::Checked => self.checks.blocking(move |checks| request.check(checks, &read)).await?,
            Mode::SampleFirst => {
                self.send(Message::Sample(
                    blocking(move || codec::sample(&sequence(Gathered::clone(&read)))).await?,
                ))
                .await?
            }
            Mode::Delta | Mode::Plain => {}
        }
        let references = sequence(references);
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
    let blocks = wanted.read_new(extent)?;
    wanted.ensure_unchanged(extent)?;
    fault::point("send.blocks").map_err(|error| Kind::Other.because(error))?;
    Ok(encoder
        .encode(&blocks, levels)?
        .into_iter()
        .map(|frame| frame_message(frame).encode_to_vec().into())
        .collect())
}
