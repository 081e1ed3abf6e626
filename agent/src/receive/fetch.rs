//! Asks one source for blocks, and writes them as they arrive.

use std::{collections::VecDeque, sync::Arc, time::Instant};

use blockferry_common::net::WINDOW;
use blockferry_host::task::{blocking, cores};
use blockferry_model::{
    block::{Extent, Position, bytes_in},
    delivery::{Level, Rate},
    failure::{Failure, Kind, Malformed, Result, required},
    plan::{Plan, Source},
    runs::{Run, Runs},
};
use blockferry_proto::{
    self as proto, Frame, FromDestination, from_destination::Message, from_source, request::Mode, status,
};
use futures::{StreamExt, stream::FuturesOrdered};
use prost::Message as _;
use rangemap::RangeSet;
use tokio::sync::watch;

use super::{Ledger, arrivals::Arrivals, assembly::Assembly, silence::Silence};
use crate::{
    agent::Agent,
    delta::{self, Context, FRAME_BLOCKS, Gathered, MAX_FRAME_BYTES, Offer},
    link::{self, DestinationEnd},
};

/// The most that waits here to be written. With the connection's window, it is all that a kill can lose,
/// and so keeps what is sent twice under 32 MB however slow the disk is.
const MAX_UNWRITTEN: usize = 31_000_000 - WINDOW as usize;
const _: () = assert!(MAX_UNWRITTEN > MAX_FRAME_BYTES);

/// Why fetching stopped. Another source can make up for the first, but not for the second.
pub(super) enum Fault {
    Source(Failure),
    Here(Failure),
}

impl<E: Into<Failure>> From<E> for Fault {
    fn from(failure: E) -> Self {
        Self::Source(failure.into())
    }
}

/// What the links of one attempt share.
pub(super) struct Inflow {
    pub(super) assembly: Arc<Assembly>,
    pub(super) outstanding: watch::Sender<RangeSet<Position>>,
    /// What each link may use of the transfer's limit.
    pub(super) pace: watch::Sender<Option<Rate>>,
    pub(super) compression: Option<Level>,
    pub(super) ledger: Arc<Ledger>,
}

pub(super) struct Fetcher {
    link: DestinationEnd,
    arrivals: Arrivals,
    silence: Silence,
}

impl Fetcher {
    pub(super) fn new(link: DestinationEnd) -> Self {
        Self { link, arrivals: Arrivals::default(), silence: Silence::default() }
    }

    /// Fetches a source's part with every saving. A frame that fails costs only itself, sent plainly.
    pub(super) async fn fetch_part(
        &mut self,
        agent: &Agent,
        inflow: &Inflow,
        plan: &Plan,
        source: &Source,
        wants: &Runs,
    ) -> Result<(), Fault> {
        let (references, dropped) = (plan.local_references(source), source.dropped.clone());
        let opened = agent.with_library(move |library| {
            Ok([references, dropped].map(|runs| Gathered::open(library, &runs).ok()))
        });
        let [references, dropped] = opened.await.map_err(Fault::Here)?;
        for runs in proto::Runs::all_of(&source.references).filter(|_| references.is_some()) {
            self.send(Message::References(runs)).await?;
        }
        self.silence.must_read(source.references.blocks());
        let context = Context { references: references.unwrap_or_default(), offer: Offer::default() };
        let dropped = dropped.filter(|dropped| !dropped.recipe.is_empty());
        let mode = if dropped.is_some() { Mode::SampleFirst } else { Mode::Delta };
        let failed = self.request(inflow, wants, mode, context, dropped).await?;
        self.fetch_plainly(inflow, &failed, Mode::Plain).await
    }

    /// Fetches blocks in frames that lean on nothing, so one that fails was damaged on the way.
    pub(super) async fn fetch_plainly(
        &mut self,
        inflow: &Inflow,
        wants: &Runs,
        mode: Mode,
    ) -> Result<(), Fault> {
        if wants.is_empty() || self.request(inflow, wants, mode, Context::default(), None).await?.is_empty() {
            return Ok(());
        }
        Err(Kind::Verification.because("its frames arrive damaged").into())
    }

    /// Makes one request, and returns the runs whose frames failed.
    async fn request(
        &mut self,
        inflow: &Inflow,
        wants: &Runs,
        mode: Mode,
        mut context: Context,
        dropped: Option<Gathered>,
    ) -> Result<Runs, Fault> {
        let (mut wanted, mut targets) = (Runs::default(), Runs::<Position>::default());
        for run in wants.iter() {
            let at = targets.append(run.at, run.blocks).start;
            wanted.push(Run { at, ..*run });
        }
        if matches!(mode, Mode::SampleFirst | Mode::Checked) {
            self.silence.must_read(wanted.blocks());
        }
        let mut pace = inflow.pace.subscribe();
        self.send_pace(&mut pace).await?;
        for runs in proto::Runs::all_of(&wanted) {
            self.send(Message::Wanted(runs)).await?;
        }
        let compression = inflow.compression.map(|level| level.0);
        self.send(Message::Request(proto::Request {
            mode: mode.into(),
            compression,
            takes_empty_chunks: true,
        }))
        .await?;
        let grant = self.link.grant.clone();
        let mut withdrawn = std::pin::pin!(grant.withdrawn());
        if let Some(dropped) = dropped {
            context.offer = tokio::select! {
                offer = self.answer_sample(dropped, wanted.blocks()) => offer?,
                failure = &mut withdrawn => return Err(failure.into()),
            };
        }

        let (context, targets) = (Arc::new(context), Arc::new(targets));
        let (mut next, mut writing, mut failed) = (Position(0), FuturesOrdered::new(), Vec::new());
        let (mut outcome, mut sizes) = (Ok(()), VecDeque::new());
        while (outcome.is_ok() && next < wanted.end()) || !writing.is_empty() {
            let has_room = writing.len() <= cores()
                && sizes.iter().sum::<usize>() + self.arrivals.frame.len() < MAX_UNWRITTEN;
            let listening = outcome.is_ok() && next < wanted.end() && has_room;
            tokio::select! {
                Some(written) = writing.next() => {
                    sizes.pop_front();
                    let (extents, held): (Vec<Extent>, bool) = Result::map_err(written, Fault::Here)?;
                    if held {
                        inflow.arrived(&extents);
                    } else {
                        failed.extend(extents.into_iter().flat_map(|extent| wants.within(extent)));
                    }
                }
                // Frames that have arrived are written even if the link then breaks.
                message = status::next(&mut self.link.incoming), if listening => match self.take(message).await {
                    Ok(Some(frame)) if (1..=FRAME_BLOCKS.min(wanted.end() - next)).contains(&frame.blocks.into()) => {
                        let extent = next.extent(frame.blocks.into());
                        let (assembly, context, targets) = (inflow.assembly.clone(), context.clone(), targets.clone());
                        sizes.push_back(frame.encoded_len());
                        writing.push_back(blocking(move || write(frame, extent, &targets, &context, &assembly)));
                        next = extent.end();
                    }
                    Ok(Some(_)) => outcome = Err(Malformed("a frame is not as long as was asked").into()),
                    Ok(None) => {}
                    Err(failure) => outcome = Err(failure),
                },
                Ok(()) = pace.changed(), if listening => outcome = self.send_pace(&mut pace).await,
                failure = &mut withdrawn, if listening => outcome = Err(failure),
                failure = self.silence.too_long(), if listening => outcome = Err(failure),
            }
        }
        outcome?;
        Ok(failed.into_iter().collect())
    }

    async fn answer_sample(&mut self, dropped: Gathered, wanted: u64) -> Result<Offer> {
        let message = loop {
            tokio::select! {
                message = status::next(&mut self.link.incoming) => match opened(message)? {
                    from_source::Message::Chunk(chunk) if says_to_wait(&chunk) => {}
                    other => break other,
                },
                failure = self.silence.too_long() => return Err(failure),
            }
        };
        let from_source::Message::Sample(sample) = message else {
            return Err(Malformed("a sample was due").into());
        };
        let (offer, messages) = blocking(move || Offer::answer(dropped, &sample, wanted)).await;
        for message in messages {
            self.send(Message::Offer(message)).await?;
        }
        Ok(offer)
    }

    /// Takes in one message, and gives a frame if it completes one.
    async fn take(&mut self, message: Received) -> Result<Option<Frame>> {
        let from_source::Message::Chunk(chunk) = opened(message)? else {
            return Err(Malformed("a chunk was due").into());
        };
        if says_to_wait(&chunk) {
            return Ok(None);
        }
        self.silence.broken();
        if let Some(ack) = self.arrivals.add(&chunk, Instant::now())? {
            self.send(Message::Ack(ack)).await?;
        }
        let frame = chunk.last.then(|| Frame::decode(&std::mem::take(&mut self.arrivals.frame)[..]));
        frame.transpose().map_err(|_| Kind::Verification.because("its frames arrive damaged"))
    }

    async fn send_pace(&mut self, pace: &mut watch::Receiver<Option<Rate>>) -> Result<()> {
        let rate = *pace.borrow_and_update();
        let Some(rate) = rate else { return Ok(()) };
        self.silence.set_pace(rate);
        self.send(Message::Pace(rate.0.get())).await
    }

    async fn send(&mut self, message: Message) -> Result<()> {
        self.silence.must_receive(message.encoded_len());
        tokio::select! {
            sent = link::send(&self.link.outgoing, FromDestination { message: Some(message) }) => sent,
            failure = self.silence.too_long() => Err(failure),
        }
    }
}

/// The request is in the source's queue.
fn says_to_wait(chunk: &proto::Chunk) -> bool {
    chunk.data.is_empty() && !chunk.last
}

type Received = Result<Option<proto::FromSource>>;

/// The message, unless the link has ended or the source has failed.
fn opened(received: Received) -> Result<from_source::Message> {
    match required(received?.ok_or_else(link::closed)?.message)? {
        from_source::Message::Failure(failure) => Err(failure.into()),
        message => Ok(message),
    }
}

/// Returns where in the image the frame's blocks belong, and whether it gave them.
fn write(
    frame: Frame,
    extent: Extent,
    targets: &Runs<Position>,
    context: &Context,
    assembly: &Assembly,
) -> Result<(Vec<Extent>, bool)> {
    let blocks = delta::decode(frame, context)
        .inspect_err(|failure| tracing::info!("asking for a frame again: {failure}"));
    if let Ok(blocks) = &blocks {
        targets.within(extent).try_for_each(|run| {
            assembly.target.write(run.from, &blocks[run.extent().in_buffer(extent.start)])
        })?;
    }
    Ok((targets.within(extent).map(|run| run.from.extent(run.blocks)).collect(), blocks.is_ok()))
}

impl Inflow {
    fn arrived(&self, extents: &[Extent]) {
        let bytes = bytes_in(extents.iter().map(|extent| extent.blocks).sum());
        self.ledger.advance(|progress| progress.arrived = progress.missing.min(progress.arrived + bytes));
        self.outstanding
            .send_modify(|outstanding| extents.iter().for_each(|extent| outstanding.remove(extent.range())));
    }
}
