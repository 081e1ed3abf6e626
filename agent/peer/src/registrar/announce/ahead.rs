//! Announces a manifest's lowest branches while the scan is still making the rest.
//!
//! This only saves time. The walk from the top follows in any case, and sends whatever was left out here.

use std::{
    collections::{HashSet, VecDeque},
    time::Duration,
};

use blockferry_common::net::Pacer;
use blockferry_library::{manifest::Manifest, scan::LowBranch};
use blockferry_model::{
    failure::{Result, ensure},
    manifest::NodeName,
};
use blockferry_proto::{
    AnnounceReply,
    announcement::{Branches, Step},
};
use tokio::{
    sync::mpsc,
    time::{Instant, MissedTickBehavior},
};

use super::{
    line::Line,
    spans::{Describer, DraftWish},
};
use crate::client::Tracker;

/// Enough for a scan at full speed over a round trip of 300 ms.
const OPEN_QUESTIONS: usize = 32;
/// A scan may find nothing to ask for minutes. An empty question renews the lease on what was sent.
const RENEW_EVERY: Duration = Duration::from_secs(15);
/// About a gigabyte of data.
const QUIET_BRANCHES: u64 = 256;

enum Question {
    /// Which of these branches does the tracker lack?
    Branches(Vec<LowBranch>),
    /// Which of their spans?
    Spans(Vec<LowBranch>),
    /// A question of the walk from the top, which reads the answer itself.
    Other,
}

/// An announcement that has begun.
pub struct Ahead {
    pub(super) line: Line,
    pub(super) describer: Describer,
    open: VecDeque<Question>,
    /// The tracker has these, once every open question has been followed up.
    asked: HashSet<NodeName>,
    quiet: Quiet,
}

impl Tracker {
    /// Follows a scan to its end. None if it gave nothing, or the tracker failed: the walk then starts afresh.
    pub async fn announce_ahead(
        &self,
        mut batches: mpsc::Receiver<Vec<LowBranch>>,
        pacer: &Pacer,
        wish: Option<&DraftWish>,
    ) -> Option<Ahead> {
        let first = batches.recv().await?;
        let mut ahead = Ahead::new(self, pacer, wish);
        ahead.ask(first).await;
        let followed = ahead.follow(batches).await;
        followed.inspect_err(|failure| tracing::info!("cannot announce during the scan: {failure}")).ok()?;
        Some(ahead)
    }
}

impl Ahead {
    /// With a `wish` it may be a draft.
    pub fn new(tracker: &Tracker, pacer: &Pacer, wish: Option<&DraftWish>) -> Self {
        let (open, asked, quiet) = Default::default();
        let line = Line::open(tracker, pacer, wish.map(|wish| (&wish.route).into()));
        Self { line, describer: Describer::new(wish), open, asked, quiet }
    }

    async fn follow(&mut self, mut batches: mpsc::Receiver<Vec<LowBranch>>) -> Result<()> {
        let mut renewal = tokio::time::interval_at(Instant::now() + RENEW_EVERY, RENEW_EVERY);
        renewal.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                reply = self.line.reply() => ensure(self.follow_up(reply?).await?.is_none(), "a reply was not due")?,
                batch = batches.recv(), if self.open.len() < OPEN_QUESTIONS => match batch {
                    Some(batch) => self.ask(batch).await,
                    None => return Ok(()),
                },
                _ = renewal.tick(), if self.open.is_empty() => self.ask_about(Vec::new()).await,
            }
        }
    }

    async fn ask(&mut self, mut batch: Vec<LowBranch>) {
        let has_room = self.describer.has_room();
        batch.retain(|low| has_room && self.quiet.asks() && self.asked.insert(low.branch.name()));
        if !batch.is_empty() {
            self.ask_about(batch).await;
        }
    }

    async fn ask_about(&mut self, batch: Vec<LowBranch>) {
        let names = batch.iter().flat_map(|low| low.branch.name().0).collect();
        self.pose(Step::Names(names), Question::Branches(batch)).await;
    }

    /// Every step that has a reply goes through here, so that replies and open questions stay in step.
    async fn pose(&mut self, step: Step, question: Question) {
        self.line.send(step).await;
        self.open.push_back(question);
    }

    /// Sends what the answer to the oldest question calls for. One that is not ours is given back.
    async fn follow_up(&mut self, reply: AnnounceReply) -> Result<Option<AnnounceReply>> {
        reply.terms.iter().try_for_each(|terms| self.describer.accept(terms))?;
        match self.open.pop_front() {
            Some(Question::Branches(batch)) => {
                let batch = lacking(batch, reply)?;
                if !batch.is_empty() {
                    self.quiet = Quiet::default();
                    let branches = batch.iter().map(|low| (&low.branch).into()).collect();
                    self.pose(Step::Ahead(Branches { branches }), Question::Spans(batch)).await;
                }
            }
            Some(Question::Spans(batch)) => {
                let branches = batch.len() as u32;
                let spans = batch.into_iter().flat_map(|low| low.branch.children.into_iter().zip(low.spans));
                let spans = lacking((0..).zip(spans).collect(), reply)?.into_iter();
                let spans = spans
                    .filter_map(|(index, (child, span))| self.line.claim(child.name).then_some((index, span)))
                    .collect();
                self.describer.send_ahead(&mut self.line, branches, spans).await;
            }
            Some(Question::Other) | None => return Ok(Some(reply)),
        }
        if self.open.iter().all(|question| matches!(question, Question::Other)) {
            self.describer.release(&mut self.line).await;
        }
        Ok(None)
    }

    /// Sends a step of the walk that has a reply.
    pub(super) async fn put(&mut self, question: Step) {
        self.pose(question, Question::Other).await;
    }

    /// The reply to the walk's oldest question.
    pub(super) async fn answer(&mut self) -> Result<AnnounceReply> {
        loop {
            let reply = self.line.reply().await?;
            if let Some(reply) = self.follow_up(reply).await? {
                return Ok(reply);
            }
        }
    }

    /// Learns how much the tracker lacks, and asks for a sieve if that is worth one. The walk must not have begun.
    pub(super) async fn ask_for_sieve(&mut self, image: &Manifest) -> Result<()> {
        self.finish().await?;
        if let Some(most) = self.describer.sieve_budget(image) {
            self.put(Step::Sieve(most)).await;
            let reply = self.answer().await?;
            self.describer.take_sieve(reply.sieve);
        }
        Ok(())
    }

    pub(super) fn covers(&self, node: &NodeName) -> bool {
        self.asked.contains(node)
    }

    /// Sends all that it covers. The walk must have no question open.
    pub(super) async fn finish(&mut self) -> Result<()> {
        while !self.open.is_empty() {
            let reply = self.line.reply().await?;
            self.follow_up(reply).await?;
        }
        Ok(())
    }
}

/// Of the nodes that were asked about, those that the tracker lacks.
pub(super) fn lacking<T>(nodes: Vec<T>, reply: AnnounceReply) -> Result<Vec<T>> {
    ensure(reply.lacking.len() == nodes.len(), "the tracker answered for other nodes than were sent")?;
    Ok(nodes.into_iter().zip(reply.lacking).filter_map(|(node, lacks)| lacks.then_some(node)).collect())
}

/// Counts the branches since the tracker last lacked one. Ever fewer are asked about, so that a small change
/// costs kilobytes however large its image.
#[derive(Default)]
struct Quiet(u64);

impl Quiet {
    fn asks(&mut self) -> bool {
        self.0 += 1;
        self.0.is_multiple_of((1 + self.0 / QUIET_BRANCHES).pow(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gigabyte_is_asked_about_in_full_and_a_known_terabyte_costs_less_than_two() {
        let asked = |branches| {
            (0..branches).scan(Quiet::default(), |quiet, _| Some(u64::from(quiet.asks()))).sum::<u64>()
        };
        assert_eq!(asked(QUIET_BRANCHES), QUIET_BRANCHES);
        assert!(asked(1000 * QUIET_BRANCHES) < 2 * QUIET_BRANCHES);
    }
}
