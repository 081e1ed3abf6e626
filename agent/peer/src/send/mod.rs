//! The source's end of a link: it reads what the destination asks for, and knows nothing of plans.

mod forward;
mod frames;
mod gauge;
mod outlet;
mod parcels;
mod request;

use std::{
    num::{NonZero, NonZeroU64},
    sync::Arc,
    time::Duration,
};

use blockferry_codec::OfferPart;
use blockferry_common::net::Pacer;
use blockferry_host::queue::Queue;
use blockferry_library::{Checks, Lender, Library, Patches, Records, manifest::Manifests};
use blockferry_model::{
    delivery::{Dial, Rate},
    failure::{Failure, Kind, Malformed, Result, ensure, required},
    runs::{MAX_LISTED_RUNS, Runs},
};
use blockferry_proto::{FromDestination, FromSource, from_destination::Message, from_source, status};
use gauge::Gauge;
use outlet::Outlet;
use parcels::Memory;
use request::{Answerer, Request};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::{
    frames::offer_of,
    link,
    link::{Link, LinkName, Links, SourceEnd},
};

/// How long a last message is given to leave before the link is dropped.
const FAREWELL: Duration = Duration::from_secs(5);

/// One site supplies many, and a request that waits too long is given up by its destination.
const SENT_FOR_EACH_RECEIVED: NonZero<u16> = NonZero::new(4).expect("it is not zero");

/// Supplies other sites from one library.
#[derive(Clone)]
pub struct Sender {
    links: Links,
    lender: Arc<Lender>,
    checks: Arc<Checks>,
    manifests: Arc<Manifests>,
    patches: Arc<Patches>,
    records: Arc<Records>,
    queue: Arc<Queue>,
    memory: Memory,
}

impl Sender {
    /// For a site that receives so many images `at_once`.
    pub fn new(links: Links, library: &Library, at_once: NonZero<u16>) -> Self {
        let Library { lender, checks, manifests, patches, records, .. } = library.clone();
        let queue = Queue::new(at_once.saturating_mul(SENT_FOR_EACH_RECEIVED)).into();
        Self { links, lender, checks, manifests, patches, records, queue, memory: Memory::default() }
    }

    /// Dials the destination and supplies it. If it cannot be reached, it may still dial us, and says so if not.
    pub async fn dial(&self, job: &Dial, caller: bool, pacer: &Pacer) -> Result<()> {
        let (transfer, attempt) = (job.transfer, job.attempt);
        let name = LinkName { transfer, attempt, source: self.links.library.id, destination: job.library };
        match self.links.dial_destination(name, &job.address, caller).await {
            Ok(link) => self.supply(link, pacer).await,
            Err(failure) if failure.kind == Kind::Denied => Err(failure.during(&job.site)),
            Err(failure) => {
                tracing::info!("cannot dial {}: {failure}", job.site);
                Ok(())
            }
        }
    }

    /// Answers requests until the destination has no more. Only this end's own faults are errors: what to do
    /// about a broken link is the destination's to decide.
    pub(crate) async fn supply(&self, link: SourceEnd, pacer: &Pacer) -> Result<()> {
        let Link { outgoing, mut incoming, grant, .. } = link;
        tracing::info!("supplying");
        let (requests, requested) = mpsc::channel(1);
        let (offers, offered) = mpsc::channel(1);
        let gauge = Gauge::default();
        let outlet = Outlet { outgoing: &outgoing, gauge: &gauge, pacer };
        let answerer = Answerer { sender: self, outlet, grant: &grant };
        let is_the_links = |failure: &Failure| matches!(failure.kind, Kind::Interrupted | Kind::Conflict);
        let result = tokio::select! {
            result = listen(&mut incoming, &gauge, requests, offers) => match result {
                Err(failure) if is_the_links(&failure) => Ok(()),
                other => other,
            },
            result = answerer.answer_all(requested, offered) => result,
            failure = grant.withdrawn() => if is_the_links(&failure) { Ok(()) } else { Err(failure) },
        };
        let Err(failure) = result else { return Ok(()) };
        tracing::info!("cannot supply: {failure}");
        let farewell = async {
            link::send(
                &outgoing,
                FromSource { message: Some(from_source::Message::Failure(failure.clone().into())) },
            )
            .await?;
            while status::next(&mut incoming).await?.is_some() {}
            Result::<()>::Ok(())
        };
        let _ = tokio::time::timeout(FAREWELL, farewell).await;
        // A passing fault here does not fail the push. The destination has been told, and can turn to another source.
        if failure.kind == Kind::Interrupted { Ok(()) } else { Err(failure) }
    }
}

async fn listen(
    incoming: &mut Streaming<FromDestination>,
    gauge: &Gauge,
    requests: mpsc::Sender<Request>,
    offers: mpsc::Sender<OfferPart>,
) -> Result<()> {
    let (mut wanted, mut references, mut kept) = (Runs::default(), Runs::default(), Runs::default());
    while let Some(FromDestination { message }) = status::next(incoming).await? {
        match required(message)? {
            Message::Wanted(runs) => runs.append_to(&mut wanted)?,
            Message::References(runs) => runs.append_to(&mut references)?,
            Message::Request(request) => {
                if request.same_references {
                    references = kept.clone();
                } else if request.in_all.is_some() && !references.is_empty() {
                    kept = references.clone();
                }
                let request =
                    Request::new(std::mem::take(&mut wanted), std::mem::take(&mut references), request)?;
                requests.try_send(request).map_err(|_| Malformed("requests overlap"))?;
            }
            Message::Offer(offer) => link::send(&offers, offer_of(offer)).await?,
            Message::Ack(ack) => gauge.acknowledge(ack),
            Message::Pace(rate) => gauge.set_pace(NonZeroU64::new(rate).map(Rate)),
        }
        ensure(wanted.len() + references.len() <= MAX_LISTED_RUNS, "a request has too many runs")?;
    }
    Ok(())
}
