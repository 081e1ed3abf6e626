//! Answers one request at a time: waits for its turn, opens what it reads, and takes any offer.

use std::{sync::Arc, time::Duration};

use blockferry_codec::{self as codec, Encoder, OfferPart, Offered, Sketches};
use blockferry_disk::file;
use blockferry_engine::sequence;
use blockferry_host::{
    queue::Turn,
    task::{Blocking, blocking},
};
use blockferry_library::{Checks, Gathered, Holders, Lender, manifest::Manifests};
use blockferry_model::{
    block::MAX_BLOCKS,
    delivery::{Effort, Level},
    failure::{Kind, Malformed, Result, ensure},
    hello::Hello,
    runs::Runs,
};
use blockferry_proto::{self as proto, Chunk, from_source::Message, request::Mode};
use tokio::sync::mpsc;

use super::{
    Sender,
    forward::Forwarder,
    frames::{self, Batching},
    outlet::{Outlet, SAY_TO_WAIT_EVERY},
    parcels::{Materials, Patching},
};
use crate::{
    link::{self, Grant},
    spool::Question,
};

/// Before the first frame, either end may have a large disk to read.
const LONGEST_STANDSTILL: Duration = Duration::from_secs(60 * 60);

pub(super) struct Request {
    wanted: Runs,
    references: Runs,
    mode: Mode,
    compression: Option<Level>,
    takes_empty_chunks: bool,
    /// None for frames.
    parcels: Option<Effort>,
    /// It is one of many short ones, with so many blocks in all.
    in_all: Option<u64>,
    is_thrifty: bool,
}

/// What short requests leave for the next.
#[derive(Clone, Default)]
struct Warm {
    holders: Holders,
    /// With the references that it has sketched.
    encoder: Option<Arc<(Runs, Gathered, Arc<Encoder>)>>,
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
            parcels: message.parcels.map(|_| message.parcels().into()),
            is_thrifty: message.thrifty,
            in_all: message.in_all.filter(|_| matches!(mode, Mode::Delta | Mode::Plain)),
        })
    }

    /// Opens the wanted blocks and the references. Without the references, the answer is only larger.
    fn open(&self, lender: &Lender, manifests: &Manifests, warm: &Warm) -> Result<(Gathered, Means)> {
        let is_open =
            self.in_all.is_some() && self.wanted.files().into_iter().all(|image| warm.holders.has(image));
        let wanted = if is_open {
            warm.holders.gather(&self.wanted)
        } else {
            lender.gather_for_sending(&self.wanted)
        }?;
        let sketched = warm
            .encoder
            .as_deref()
            .filter(|(listed, ..)| self.in_all.is_some() && *listed == self.references);
        let means = match (self.parcels, sketched) {
            (Some(effort), _) => Means::Parcels(
                Materials::open(lender, manifests, &self.wanted, &self.references)?.into(),
                effort,
            ),
            (None, Some((_, references, encoder))) => {
                Means::Frames { references: references.clone(), encoder: Some(encoder.clone()) }
            }
            (None, None) => Means::Frames {
                references: lender.gather_for_sending(&self.references).unwrap_or_default(),
                encoder: None,
            },
        };
        Ok((wanted, means))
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
    pub(super) sender: &'a Sender,
    pub(super) outlet: Outlet<'a>,
    pub(super) grant: &'a Grant,
}

/// What a request is answered from, besides the wanted blocks.
enum Means {
    Frames { references: Gathered, encoder: Option<Arc<Encoder>> },
    Parcels(Arc<Materials>, Effort),
}

impl Answerer<'_> {
    pub(super) async fn answer_all(
        &self,
        mut requests: mpsc::Receiver<Request>,
        mut offers: mpsc::Receiver<OfferPart>,
    ) -> Result<()> {
        let mut warm = Warm::default();
        while let Some(request) = requests.recv().await {
            if !(request.wanted.files().is_subset(&self.grant.images)
                && request.references.files().is_subset(&self.grant.images))
            {
                return Err(Kind::Denied.because("blocks were asked for that the tracker did not grant"));
            }
            tokio::select! {
                forwarded = self.forward(&request) => if forwarded? { continue },
                () = self.outlet.gauge.stands_still_for(LONGEST_STANDSTILL) => {
                    return Err(Kind::Interrupted.because("it has passed nothing on for an hour"));
                }
            }
            let (_turn, request) = (self.take_turn(&request).await?, Arc::new(request));
            let (asked, before) = (request.clone(), warm.clone());
            let (wanted, means) = self
                .sender
                .blocking(move |sender| asked.open(&sender.lender, &sender.manifests, &before))
                .await?;
            if request.in_all.is_some() {
                warm.holders = wanted.holders.clone();
            }
            let mut holders = match &means {
                Means::Frames { references, .. } => vec![references.holders.clone()],
                Means::Parcels(materials, _) => materials.holders.clone(),
            };
            holders.push(wanted.holders.clone());
            // The connection still answers pings while a read hangs, so only this end can notice that.
            let hang = file::hang(|path| holders.iter().any(|holders| holders.has_file_at(path)));
            tokio::select! {
                answered = self.answer(request, wanted.into(), means, &mut offers, &mut warm) => answered?,
                failure = hang => return Err(failure),
                () = self.outlet.gauge.stands_still_for(LONGEST_STANDSTILL) => {
                    return Err(Kind::Interrupted.because("the destination has stopped taking blocks"));
                }
            }
        }
        Ok(())
    }

    /// Says whether that has answered it.
    async fn forward(&self, request: &Request) -> Result<bool> {
        let (Self { sender, outlet, grant }, Request { wanted, references, compression, .. }) =
            (self, request);
        let Some(image) =
            wanted.files().pop_first().filter(|_| grant.source_awaits_image && request.takes_empty_chunks)
        else {
            return Ok(false);
        };
        let question = request.parcels.filter(|_| request.mode == Mode::Delta).map(|effort| Question {
            wanted: wanted.clone(),
            references: references.clone(),
            compression: *compression,
            effort,
        });
        Forwarder { spools: &sender.links.spools, records: &sender.records, grant, outlet: *outlet }
            .answer(image, question)
            .await
    }

    async fn take_turn(&self, request: &Request) -> Result<Turn<'_>> {
        let mut turn = std::pin::pin!(self.sender.queue.enter());
        loop {
            match tokio::time::timeout(SAY_TO_WAIT_EVERY, &mut turn).await {
                Ok(turn) => return turn,
                Err(_) if request.takes_empty_chunks => {
                    self.outlet.send(Message::Chunk(Chunk::default())).await?
                }
                Err(_) => {}
            }
        }
    }

    async fn answer(
        &self,
        request: Arc<Request>,
        wanted: Arc<Gathered>,
        means: Means,
        offers: &mut mpsc::Receiver<OfferPart>,
        warm: &mut Warm,
    ) -> Result<()> {
        let (mode, compression, blocks) = (request.mode, request.compression, wanted.extent().blocks);
        tracing::debug!(wanted = blocks, references = request.references.blocks(), "asked");
        let (read, outlet, Sender { patches, memory, .. }) = (wanted.clone(), self.outlet, self.sender);
        match mode {
            Mode::Checked => {
                let request = request.clone();
                let check = move |Sender { checks, patches, .. }: &Sender| {
                    // Something was wrong, and it may have been kept.
                    let suspects = request.wanted.files();
                    let _ = patches.sweep(|image| !suspects.contains(&image));
                    request.check(checks, &read)
                };
                self.sender.blocking(check).await?
            }
            Mode::SampleFirst => {
                let sample = blocking(move || codec::sample(&sequence(Gathered::clone(&read)))).await?;
                outlet.send(Message::Sample(sample)).await?
            }
            Mode::Delta | Mode::Plain => {}
        }
        let offered = take_offer(offers, mode == Mode::SampleFirst);
        let batching = match request.in_all {
            Some(_) => Batching::short(outlet.gauge.likely_rate(), request.is_thrifty),
            None => Batching::LONG,
        };
        match means {
            Means::Parcels(materials, effort) => {
                Patching { outlet, materials, effort, compression, patches, memory }.answer(offered).await
            }
            Means::Frames { encoder: Some(encoder), .. } => {
                frames::send(outlet, wanted, encoder, compression, batching).await
            }
            Means::Frames { references: gathered, encoder: None } => {
                let (references, blocks) =
                    (sequence(gathered.clone()), request.in_all.map_or(blocks, |all| all.min(MAX_BLOCKS)));
                let sketched = blocking(move || (Sketches::of(&references, blocks), references));
                let (offered, (sketches, references)) = (offered.await?, sketched.await);
                tracing::debug!("ready to send");
                let encoder = Arc::new(Encoder { references, sketches, offered });
                if request.in_all.is_some() && !request.references.is_empty() {
                    warm.encoder = Some((request.references.clone(), gathered, encoder.clone()).into());
                }
                frames::send(outlet, wanted, encoder, compression, batching).await
            }
        }
    }
}

async fn take_offer(offers: &mut mpsc::Receiver<OfferPart>, mut is_due: bool) -> Result<Offered> {
    let mut offered = Offered::default();
    while is_due {
        let offer = offers.recv().await.ok_or_else(link::closed)?;
        offered.extend_from(&offer)?;
        is_due = !offer.last;
    }
    Ok(offered)
}
