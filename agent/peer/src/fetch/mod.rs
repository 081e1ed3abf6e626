//! The destination's end of a link: another agent, as the engine's supply.

mod arrivals;

use std::{pin::Pin, sync::Arc, time::Instant};

use arrivals::Arrivals;
use async_trait::async_trait;
use blockferry_codec::{Context, MAX_FRAME_BYTES, MAX_PARCEL_BYTES, Offer, Parcel, Sequence};
use blockferry_common::net::WINDOW;
use blockferry_engine::{Arrival, Bases, MOST_BUFFERED, Mode, Patch, Request, Silence, Supply};
use blockferry_host::task::blocking;
use blockferry_model::{
    delivery::Rate,
    failure::{Failure, Kind, Malformed, Result, required},
    hello::{ON_DEMAND, PARCELS},
    runs::Runs,
};
use blockferry_proto::{
    self as proto, FromDestination, from_destination::Message, from_source, request, status,
};
use futures::{FutureExt, StreamExt, stream};
use prost::Message as _;
use tokio::sync::watch;

use crate::{
    frames::{frame_of, offer_message},
    link::{self, DestinationEnd},
    spool::{Question, SpoolWriter, Spooling},
};

const _: () = assert!(WINDOW as usize <= MOST_BUFFERED);

pub(crate) struct Peer {
    link: DestinationEnd,
    arrivals: Arrivals,
    /// Where the first answer is to be kept for other sites, until it is asked for.
    forwarding: Option<Arc<Spooling>>,
    spool: Option<SpoolWriter>,
    /// The references that the source keeps between short requests.
    listed: Runs,
}

impl Peer {
    pub(crate) fn new(link: DestinationEnd, forwarding: Option<Arc<Spooling>>) -> Self {
        Self { link, arrivals: Arrivals::default(), forwarding, spool: None, listed: Runs::default() }
    }
}

#[async_trait]
impl Supply for Peer {
    async fn fetch<'a>(&'a mut self, request: Request<'a>) -> Result<Patch<'a>> {
        let Request { wanted, mode, in_all, is_thrifty, compression, pace, silence } = request;
        let grant = self.link.grant.clone();
        let withdrawn = async move { grant.withdrawn().await }.boxed();
        let (mode, Bases { references, dropped, whole }) = match mode {
            // It would search the references anew for each.
            Mode::Patched(_) if in_all.is_some() && !self.link.hello.features.has(ON_DEMAND) => {
                (request::Mode::Plain, Bases::default())
            }
            Mode::Patched(bases) if bases.dropped.is_some() => (request::Mode::SampleFirst, bases),
            Mode::Patched(bases) => (request::Mode::Delta, bases),
            Mode::Plain => (request::Mode::Plain, Bases::default()),
            Mode::Checked => (request::Mode::Checked, Bases::default()),
        };
        let whole = whole.filter(|_| self.link.hello.features.has(PARCELS));
        let (listed, references) = references.unwrap_or_default();
        if let Some(spooling) = self.forwarding.take() {
            // An offer stands in for images that this source lacks. The next sites get a smaller patch from here.
            let effort = whole.as_ref().filter(|_| mode == request::Mode::Delta).map(|whole| whole.effort);
            let question =
                |effort| Question { wanted: wanted.clone(), references: listed.clone(), compression, effort };
            self.spool = Some(spooling.begin(effort.map(question)).await);
        }
        let same_references = in_all.is_some() && !listed.is_empty() && listed == self.listed;
        if in_all.is_some() && !listed.is_empty() && !same_references {
            self.listed = listed.clone();
        }
        let mut exchange = Exchange { peer: self, pace, silence, withdrawn, in_parcels: whole.is_some() };
        if !same_references {
            exchange.list(&listed, Message::References).await?;
        }
        silence.must_read(listed.blocks());
        if matches!(mode, request::Mode::SampleFirst | request::Mode::Checked) {
            silence.must_read(wanted.blocks());
        }
        exchange.send_pace().await?;
        exchange.list(&wanted, Message::Wanted).await?;
        let compression = compression.map(|level| level.0);
        exchange
            .request(proto::Request {
                mode: mode.into(),
                compression,
                takes_empty_chunks: true,
                requires: whole
                    .iter()
                    .map(|_| PARCELS.into())
                    .chain(same_references.then(|| ON_DEMAND.into()))
                    .collect(),
                in_all,
                thrifty: is_thrifty,
                same_references,
                parcels: whole.as_ref().map(|whole| proto::Effort::from(whole.effort).into()),
            })
            .await?;
        let offer = match dropped {
            Some(dropped) => exchange.answer_sample(dropped, wanted.blocks()).await?,
            None => Offer::default(),
        };
        let arrivals = stream::unfold(exchange, |mut exchange| async {
            Some((exchange.next_arrival().await, exchange))
        });
        let images = whole.map(|whole| whole.images).unwrap_or_default();
        Ok(Patch { context: Context { references, offer, images }, arrivals: arrivals.boxed() })
    }
}

/// One request and its answer.
struct Exchange<'a> {
    peer: &'a mut Peer,
    pace: watch::Receiver<Option<Rate>>,
    silence: &'a Silence,
    withdrawn: Pin<Box<dyn Future<Output = Failure> + Send>>,
    in_parcels: bool,
}

impl Exchange<'_> {
    /// A source of the first release would drop a requirement unread, so it is this end that refuses for it.
    async fn request(&mut self, request: proto::Request) -> Result<()> {
        self.peer.link.hello.meet(&request.requires, "the source")?;
        self.send(Message::Request(request)).await
    }

    async fn answer_sample(&mut self, dropped: Sequence, wanted: u64) -> Result<Offer> {
        let from_source::Message::Sample(sample) = self.next_message().await? else {
            return Err(Malformed("a sample was due").into());
        };
        // The time that this end takes to read is not the source's silence.
        self.silence.must_read(2 * dropped.extent().blocks);
        let takes_pairs = self.in_parcels;
        let (offer, parts) = blocking(move || Offer::answer(dropped, &sample, wanted, takes_pairs)).await;
        for part in parts {
            self.send(Message::Offer(offer_message(part))).await?;
        }
        Ok(offer)
    }

    async fn next_arrival(&mut self) -> Result<Arrival> {
        self.peer.arrivals.resume(Instant::now());
        let chunk = match self.next_message().await? {
            from_source::Message::Chunk(chunk) => chunk,
            from_source::Message::Patched(blocks) if self.in_parcels => return Ok(Arrival::Patched(blocks)),
            from_source::Message::End(_) if self.in_parcels => {
                self.peer.spool.iter().for_each(SpoolWriter::finish);
                return Ok(Arrival::End);
            }
            _ => return Err(Malformed("a chunk was due").into()),
        };
        let most = if self.in_parcels { MAX_PARCEL_BYTES } else { MAX_FRAME_BYTES };
        if let Some(ack) = self.peer.arrivals.add(&chunk, most, Instant::now())? {
            self.send(Message::Ack(ack)).await?;
        }
        if let Some(spool) = &self.peer.spool {
            spool.add(&chunk).await;
        }
        if !chunk.last {
            return Ok(Arrival::Part(self.peer.arrivals.frame.len()));
        }
        let encoded = std::mem::take(&mut self.peer.arrivals.frame);
        if self.in_parcels {
            return Ok(Arrival::Parcel(blocking(move || Parcel::parse(&encoded).ok().map(Box::new)).await));
        }
        proto::Frame::decode(&encoded[..])
            .map(|frame| Arrival::Frame(frame_of(frame)))
            .map_err(|_| Kind::Verification.because("its frames arrive damaged"))
    }

    /// Waits for the source to say something, and meanwhile tells it of any new pace.
    async fn next_message(&mut self) -> Result<from_source::Message> {
        loop {
            tokio::select! {
                message = status::next(&mut self.peer.link.incoming) => match required(message?.ok_or_else(link::closed)?.message)? {
                    from_source::Message::Failure(failure) => return Err(failure.into()),
                    // The request is in the source's queue.
                    from_source::Message::Chunk(chunk) if chunk.data.is_empty() && !chunk.last => self.silence.restart(),
                    message => return Ok(message),
                },
                Ok(()) = self.pace.changed() => self.send_pace().await?,
                failure = &mut self.withdrawn => return Err(failure),
            }
        }
    }

    async fn list(&mut self, runs: &Runs, message: fn(proto::Runs) -> Message) -> Result<()> {
        for part in proto::Runs::all_of(runs) {
            self.send(message(part)).await?;
        }
        Ok(())
    }

    async fn send_pace(&mut self) -> Result<()> {
        let Some(rate) = *self.pace.borrow_and_update() else { return Ok(()) };
        self.silence.set_pace(rate);
        self.send(Message::Pace(rate.0.get())).await
    }

    async fn send(&mut self, message: Message) -> Result<()> {
        self.silence.must_receive(message.encoded_len());
        link::send(&self.peer.link.outgoing, FromDestination { message: Some(message) }).await
    }
}
