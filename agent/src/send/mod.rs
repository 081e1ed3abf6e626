//! The source's end of a link: it reads what the destination asks for, and knows nothing of plans.

mod gauge;
mod request;

use std::{num::NonZeroU64, time::Duration};

use blockferry_common::net::Pacer;
use blockferry_model::{
    delivery::{Dial, Rate},
    failure::{Failure, Kind, Malformed, Result, ensure, required},
    runs::{MAX_LISTED_RUNS, Runs},
};
use blockferry_proto::{
    self as proto, FromDestination, FromSource, from_destination::Message, from_source, status,
};
use gauge::Gauge;
use request::{Request, Sender};
use tokio::sync::mpsc;
use tonic::Streaming;

use crate::{
    agent::Agent,
    link::{self, Link, LinkName, SourceEnd},
};

/// How long a last message is given to leave before the link is dropped.
const FAREWELL: Duration = Duration::from_secs(5);

/// Dials the destination and supplies it. If it cannot be reached, it may still dial us, and says so if not.
pub(crate) async fn supply_job(agent: &Agent, job: &Dial, caller: bool, pacer: &Pacer) -> Result<()> {
    let (transfer, attempt) = (job.transfer, job.attempt);
    let name = LinkName { transfer, attempt, source: agent.library.name().id, destination: job.library };
    match link::dial_destination(agent, name, &job.address, caller).await {
        Ok(link) => supply(agent, link, pacer).await,
        Err(failure) if failure.kind == Kind::Denied => Err(failure.during(&job.site)),
        Err(failure) => {
            tracing::info!("cannot dial {}: {failure}", job.site);
            Ok(())
        }
    }
}

/// Answers requests until the destination has no more. Only this end's own faults are errors: what to do
/// about a broken link is the destination's to decide.
pub(crate) async fn supply(agent: &Agent, link: SourceEnd, pacer: &Pacer) -> Result<()> {
    let Link { outgoing, mut incoming, grant, .. } = link;
    tracing::info!("supplying");
    let (requests, requested) = mpsc::channel(1);
    let (offers, offered) = mpsc::channel(1);
    let gauge = Gauge::default();
    let sender = Sender { agent, outgoing: &outgoing, granted: &grant.images, gauge: &gauge, pacer };
    let is_the_links = |failure: &Failure| matches!(failure.kind, Kind::Interrupted | Kind::Conflict);
    let result = tokio::select! {
        result = listen(&mut incoming, &gauge, requests, offers) => match result {
            Err(failure) if is_the_links(&failure) => Ok(()),
            other => other,
        },
        result = sender.answer_all(requested, offered) => result,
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
    // What may pass is for the destination to decide on too: it can turn to another source.
    if failure.kind == Kind::Interrupted { Ok(()) } else { Err(failure) }
}

async fn listen(
    incoming: &mut Streaming<FromDestination>,
    gauge: &Gauge,
    requests: mpsc::Sender<Request>,
    offers: mpsc::Sender<proto::Offer>,
) -> Result<()> {
    let (mut wanted, mut references) = (Runs::default(), Runs::default());
    while let Some(FromDestination { message }) = status::next(incoming).await? {
        match required(message)? {
            Message::Wanted(runs) => runs.append_to(&mut wanted)?,
            Message::References(runs) => runs.append_to(&mut references)?,
            Message::Request(request) => {
                let request =
                    Request::new(std::mem::take(&mut wanted), std::mem::take(&mut references), request)?;
                requests.try_send(request).map_err(|_| Malformed("requests overlap"))?;
            }
            Message::Offer(offer) => link::send(&offers, offer).await?,
            Message::Ack(ack) => gauge.acknowledge(ack),
            Message::Pace(rate) => gauge.set_pace(NonZeroU64::new(rate).map(Rate)),
        }
        ensure(wanted.len() + references.len() <= MAX_LISTED_RUNS, "a request has too many runs")?;
    }
    Ok(())
}
