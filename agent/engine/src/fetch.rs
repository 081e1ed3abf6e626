//! Asks one supply for blocks, and writes them as they arrive.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use blockferry_codec::{Context, MAX_FRAME_BYTES, MAX_PARCEL_BYTES};
use blockferry_model::{
    block::{Position, bytes_in, count},
    delivery::{Level, Rate},
    failure::{Failure, Kind, Malformed, Result},
    runs::{Run, Runs},
};
use futures::{StreamExt, stream::FuturesUnordered};
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::{sync::watch, time::Instant};

use crate::{
    assembly::Assembly,
    ledger::Ledger,
    load::{Load, Reception},
    loss::Setback,
    silence::Silence,
    supply::{Arrival, Bases, MOST_BUFFERED, Mode, Patch, Request, Supply},
    workers::Workers,
};

/// The most bytes of loads that wait here to be written. With what a supply holds, it is all that
/// a kill can lose, and so keeps what is sent twice under 32 MB however slow the disk is.
const MAX_UNWRITTEN: usize = 31_000_000 - MOST_BUFFERED;
const _: () = assert!(MAX_UNWRITTEN > MAX_PARCEL_BYTES && MAX_PARCEL_BYTES > MAX_FRAME_BYTES);
/// The most loads that wait for a core, or for each other.
const MAX_WAITING: usize = 16;
/// The memory for the loads that are being decoded. One is, whatever it takes.
const DECODING_MEMORY: usize = 300 << 20;

/// What the supplies of one attempt share.
pub(crate) struct Inflow<'a> {
    pub(crate) assembly: Arc<Assembly>,
    /// The missing blocks that have not been written yet.
    pub(crate) outstanding: watch::Sender<RangeSet<Position>>,
    /// What each supply may use of the transfer's limit.
    pub(crate) pace: watch::Sender<Option<Rate>>,
    pub(crate) compression: Option<Level>,
    pub(crate) is_thrifty: bool,
    /// From a request to the first of its answer.
    pub(crate) shortest_wait: Mutex<Duration>,
    pub(crate) ledger: &'a Ledger,
    pub(crate) workers: &'a Workers,
}

impl Inflow<'_> {
    /// Fetches runs to their positions in the image. What fails costs only itself, sent in the next simpler way: a
    /// parcel as frames, and a frame that leans on a block which differs here, plainly. One that leans on nothing
    /// and fails was damaged on the way.
    pub(crate) async fn fetch(
        &self,
        supply: &mut dyn Supply,
        runs: &Runs,
        mode: Mode,
        in_all: Option<u64>,
    ) -> Result<(), Setback> {
        let (mut failed, mut next) = (runs.clone(), Some(mode));
        while let Some(mode) = next.filter(|_| !failed.is_empty()) {
            let bases = if let Mode::Patched(bases) = &mode { Some(bases.clone()) } else { None };
            let in_parcels;
            (failed, in_parcels) = self.request(supply, &failed, mode, in_all).await?;
            next = bases.map(|bases| {
                if in_parcels { Mode::Patched(Bases { whole: None, ..bases }) } else { Mode::Plain }
            });
        }
        if failed.is_empty() {
            Ok(())
        } else {
            Err(Kind::Verification.because("its frames arrive damaged").into())
        }
    }

    /// Makes one request. Returns the runs that failed, and whether the answer was in parcels.
    async fn request(
        &self,
        supply: &mut dyn Supply,
        runs: &Runs,
        mode: Mode,
        in_all: Option<u64>,
    ) -> Result<(Runs, bool), Setback> {
        let (mut wanted, mut places) = (Runs::default(), Runs::<Position>::default());
        for run in runs.iter() {
            let at = places.append(run.at, run.blocks).start;
            wanted.push(Run { at, ..*run });
        }
        let (silence, mut asked) = (&Silence::new(), Some(Instant::now()));
        let request = Request {
            wanted,
            mode,
            in_all,
            is_thrifty: self.is_thrifty,
            compression: self.compression,
            pace: self.pace.subscribe(),
            silence,
        };
        let patch = tokio::select! {
            biased;
            patch = supply.fetch(request) => patch?,
            failure = silence.too_long() => return Err(failure.into()),
        };
        let (Patch { context, arrivals }, shortest) = (patch, &self.shortest_wait);
        let time = move |_: &_| {
            if let Some(asked) = asked.take() {
                let mut shortest = shortest.lock();
                *shortest = asked.elapsed().min(*shortest);
            }
        };
        let (in_parcels, patch) =
            (context.is_of_parcels(), Patch { context, arrivals: arrivals.inspect(time).boxed() });
        let failed = self.write_all(patch, Reception::new(places, self.assembly.clone()), silence).await?;
        Ok((failed.into_iter().flat_map(|range| runs.within(range.into())).collect(), in_parcels))
    }

    /// Returns the blocks that did not come, or came in a load that failed.
    async fn write_all(
        &self,
        Patch { context, mut arrivals }: Patch<'_>,
        mut reception: Reception,
        silence: &Silence,
    ) -> Result<RangeSet<Position>, Setback> {
        let (context, mut line, mut writing) = (Arc::new(context), Line::default(), FuturesUnordered::new());
        let (mut failed, mut arriving, mut ending) = (RangeSet::new(), 0, None::<Result<(), Failure>>);
        // What has arrived is written even if the supply then fails.
        while ending.is_none() || !line.is_empty() {
            while let Some((number, load)) = line.begin_next(self.workers.count(), &self.outstanding.borrow())
            {
                writing.push(self.write(number, load, &context));
            }
            let listening = ending.is_none() && line.has_room_beside(arriving);
            tokio::select! {
                biased;
                Some((number, brings, written)) = writing.next() => {
                    line.begun.remove(&number);
                    silence.restart();
                    if Result::map_err(written, Setback::Here)? { self.arrived(&brings) } else { failed.extend(brings) }
                }
                arrival = arrivals.next(), if listening => {
                    silence.broken();
                    let load = match arrival {
                        Some(Ok(Arrival::Part(bytes))) if bytes <= context.longest_load() => { arriving = bytes; continue }
                        Some(Ok(Arrival::Part(_))) => Err(Malformed("a frame is too long").into()),
                        Some(Ok(Arrival::Patched(blocks))) => { self.ledger.patched(blocks.saturating_mul(bytes_in(1))); continue }
                        Some(Ok(Arrival::Frame(frame))) => reception.frame(frame).map(Some).map_err(Failure::from),
                        Some(Ok(Arrival::Parcel(parcel))) => reception.parcel(parcel).map_err(Failure::from),
                        Some(Ok(Arrival::Blocks(places, blocks))) => reception.blocks(places, blocks).map(Some).map_err(Failure::from),
                        Some(Ok(Arrival::End)) => { ending = Some(Ok(())); continue }
                        Some(Err(failure)) => Err(failure),
                        None => Err(Kind::Interrupted.because("it stopped before its last frame")),
                    };
                    arriving = 0;
                    match load {
                        Ok(load) => line.add(load),
                        Err(failure) => ending = Some(Err(failure)),
                    }
                    if !context.is_of_parcels() && reception.awaited.is_empty() {
                        ending.get_or_insert(Ok(()));
                    }
                }
                failure = silence.too_long(), if listening => ending = Some(Err(failure)),
            }
        }
        ending.transpose()?;
        failed.extend(reception.awaited);
        Ok(failed)
    }

    fn write(
        &self,
        number: usize,
        load: Load,
        context: &Arc<Context>,
    ) -> impl Future<Output = (usize, RangeSet<Position>, Result<bool>)> + use<> {
        let (assembly, context) = (self.assembly.clone(), context.clone());
        self.workers.run(move || (number, load.brings.clone(), load.write(&context, &assembly)))
    }

    fn arrived(&self, blocks: &RangeSet<Position>) {
        self.ledger.arrived(bytes_in(count(blocks)));
        self.outstanding
            .send_modify(|outstanding| blocks.iter().for_each(|range| outstanding.remove(range.clone())));
    }
}

/// The loads that have arrived and are not yet written, numbered as they came.
#[derive(Default)]
struct Line {
    waiting: BTreeMap<usize, Load>,
    /// The bytes and the weight of each.
    begun: BTreeMap<usize, (usize, usize)>,
    count: usize,
}

impl Line {
    fn add(&mut self, load: Option<Load>) {
        self.count += 1;
        self.waiting.extend(load.map(|load| (self.count, load)));
    }

    fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.begun.is_empty()
    }

    fn has_room_beside(&self, arriving: usize) -> bool {
        let bytes = self.waiting.values().map(Load::bytes).chain(self.begun.values().map(|begun| begun.0));
        self.waiting.len() < MAX_WAITING && bytes.sum::<usize>() + arriving < MAX_UNWRITTEN
    }

    /// The first load that needs nothing `outstanding`. If there is nothing left to wait for, the first is tried anyway.
    fn begin_next(&mut self, cores: usize, outstanding: &RangeSet<Position>) -> Option<(usize, Load)> {
        let weight: usize = self.begun.values().map(|begun| begun.1).sum();
        let may_begin = |load: &Load| {
            let has_room = self.begun.len() <= cores && weight + load.weight() <= DECODING_MEMORY;
            self.begun.is_empty() || has_room && !load.needs.iter().any(|range| outstanding.overlaps(range))
        };
        let number = *self.waiting.iter().find(|(_, load)| may_begin(load))?.0;
        let load = self.waiting.remove(&number)?;
        self.begun.insert(number, (load.bytes(), load.weight()));
        Some((number, load))
    }
}
