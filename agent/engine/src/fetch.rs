//! Asks one supply for blocks, and writes them as they arrive.

use std::{collections::VecDeque, sync::Arc};

use blockferry_codec::{self as codec, Context, FRAME_BLOCKS, Frame, MAX_FRAME_BYTES};
use blockferry_model::{
    block::{Extent, Position, bytes_in},
    delivery::{Level, Rate},
    failure::{Kind, Malformed, Result},
    runs::{Run, Runs},
};
use futures::{StreamExt, stream::FuturesOrdered};
use rangemap::RangeSet;
use tokio::sync::watch;

use crate::{
    assembly::Assembly,
    ledger::Ledger,
    loss::Setback,
    silence::Silence,
    supply::{Arrival, MOST_BUFFERED, Mode, Patch, Request, Supply},
    workers::Workers,
};

/// The most bytes of frames that wait here to be written. With what a supply holds, it is all that
/// a kill can lose, and so keeps what is sent twice under 32 MB however slow the disk is.
const MAX_UNWRITTEN: usize = 31_000_000 - MOST_BUFFERED;
const _: () = assert!(MAX_UNWRITTEN > MAX_FRAME_BYTES);

/// What the supplies of one attempt share.
pub(crate) struct Inflow<'a> {
    pub(crate) assembly: Arc<Assembly>,
    /// The missing blocks that have not been written yet.
    pub(crate) outstanding: watch::Sender<RangeSet<Position>>,
    /// What each supply may use of the transfer's limit.
    pub(crate) pace: watch::Sender<Option<Rate>>,
    pub(crate) compression: Option<Level>,
    pub(crate) ledger: &'a Ledger,
    pub(crate) workers: &'a Workers,
}

impl Inflow<'_> {
    /// Fetches runs to their positions in the image. A frame that leans on a block which differs here costs only
    /// itself, sent plainly. One that leans on nothing and fails was damaged on the way.
    pub(crate) async fn fetch(
        &self,
        supply: &mut dyn Supply,
        runs: &Runs,
        mode: Mode,
    ) -> Result<(), Setback> {
        let may_lean = matches!(mode, Mode::Patched(_));
        let mut failed = self.request(supply, runs, mode).await?;
        if may_lean && !failed.is_empty() {
            failed = self.request(supply, &failed, Mode::Plain).await?;
        }
        if failed.is_empty() {
            Ok(())
        } else {
            Err(Kind::Verification.because("its frames arrive damaged").into())
        }
    }

    /// Makes one request, and returns the runs whose frames failed.
    async fn request(&self, supply: &mut dyn Supply, runs: &Runs, mode: Mode) -> Result<Runs, Setback> {
        // Frames count the wanted blocks end to end. `places` leads from there back to the image.
        let (mut wanted, mut places) = (Runs::default(), Runs::<Position>::default());
        for run in runs.iter() {
            let at = places.append(run.at, run.blocks).start;
            wanted.push(Run { at, ..*run });
        }
        let silence = &Silence::new();
        let request =
            Request { wanted, mode, compression: self.compression, pace: self.pace.subscribe(), silence };
        let patch = tokio::select! {
            biased;
            patch = supply.fetch(request) => patch?,
            failure = silence.too_long() => return Err(failure.into()),
        };
        let failed = self.write_frames(patch, places.into(), silence).await?;
        Ok(failed.into_iter().flat_map(|extent| runs.within(extent)).collect())
    }

    /// Returns where in the image the blocks of the frames that failed belong.
    async fn write_frames(
        &self,
        patch: Patch<'_>,
        places: Arc<Runs<Position>>,
        silence: &Silence,
    ) -> Result<Vec<Extent>, Setback> {
        let (context, mut frames, end) = (Arc::new(patch.context), patch.frames, places.end());
        let (mut next, mut failed, mut outcome) = (Position(0), Vec::new(), Ok(()));
        let (mut writing, mut unwritten, mut arriving) = (FuturesOrdered::new(), VecDeque::new(), 0);
        // Frames that have arrived are written even if the supply then fails.
        while (outcome.is_ok() && next < end) || !writing.is_empty() {
            let has_room = writing.len() <= self.workers.count()
                && unwritten.iter().sum::<usize>() + arriving < MAX_UNWRITTEN;
            let listening = outcome.is_ok() && next < end && has_room;
            tokio::select! {
                biased;
                Some(written) = writing.next() => {
                    unwritten.pop_front();
                    silence.restart();
                    match Result::map_err(written, Setback::Here)? {
                        Written::Blocks(extents) => self.arrived(&extents),
                        Written::Nothing(extents) => failed.extend(extents),
                    }
                }
                arrival = frames.next(), if listening => {
                    silence.broken();
                    match arrival {
                        Some(Ok(Arrival::Part(bytes))) if bytes <= MAX_FRAME_BYTES => arriving = bytes,
                        Some(Ok(Arrival::Frame(frame))) if (1..=FRAME_BLOCKS.min(end - next)).contains(&frame.blocks.into()) => {
                            let extent = next.extent(frame.blocks.into());
                            let (assembly, context, places) = (self.assembly.clone(), context.clone(), places.clone());
                            unwritten.push_back(frame.weight());
                            writing.push_back(self.workers.run(move || write(frame, extent, &places, &context, &assembly)));
                            (next, arriving) = (extent.end(), 0);
                        }
                        Some(Ok(_)) => outcome = Err(Malformed("a frame is not as long as was asked").into()),
                        Some(Err(failure)) => outcome = Err(failure),
                        None => outcome = Err(Kind::Interrupted.because("it stopped before its last frame")),
                    }
                }
                failure = silence.too_long(), if listening => outcome = Err(failure),
            }
        }
        outcome?;
        Ok(failed)
    }

    fn arrived(&self, extents: &[Extent]) {
        self.ledger.arrived(bytes_in(extents.iter().map(|extent| extent.blocks).sum()));
        self.outstanding
            .send_modify(|outstanding| extents.iter().for_each(|extent| outstanding.remove(extent.range())));
    }
}

/// What came of a frame, and where in the image its blocks belong.
enum Written {
    Blocks(Vec<Extent>),
    Nothing(Vec<Extent>),
}

fn write(
    frame: Frame,
    extent: Extent,
    places: &Runs<Position>,
    context: &Context,
    assembly: &Assembly,
) -> Result<Written> {
    let extents = places.within(extent).map(|run| run.from.extent(run.blocks)).collect();
    let blocks = match codec::decode(frame, context) {
        Ok(blocks) => blocks,
        Err(failure) => {
            tracing::info!("asking for a frame again: {failure}");
            return Ok(Written::Nothing(extents));
        }
    };
    places
        .within(extent)
        .try_for_each(|run| assembly.write(run.from, &blocks[run.extent().in_buffer(extent.start)]))?;
    Ok(Written::Blocks(extents))
}
