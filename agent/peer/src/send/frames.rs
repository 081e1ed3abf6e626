//! Answers a request with frames, which are compressed on all cores. Every release understands them.

use std::sync::Arc;

use blockferry_codec::{Encoder, FRAME_BLOCKS, Levels};
use blockferry_host::{
    fault,
    task::{blocking, cores},
};
use blockferry_library::Gathered;
use blockferry_model::{
    block::{Blocks, Extent, Position},
    delivery::Level,
    failure::{Kind, Result},
};
use bytes::Bytes;
use futures::{StreamExt, stream};
use prost::Message as _;

use super::{gauge::SLOW_RATE, outlet::Outlet};
use crate::frames::frame_message;

/// The first batches are short, so that the link starts early and its rate is soon known.
pub(super) const FIRST_BATCH_BLOCKS: u64 = 256;

/// The blocks of the first batch and of the longest, and the levels unless the backlog chooses them.
pub(super) struct Batching {
    first: u64,
    longest: u64,
    levels: Option<Levels>,
}

impl Batching {
    pub(super) const LONG: Self = Self { first: FIRST_BATCH_BLOCKS, longest: FRAME_BLOCKS, levels: None };

    /// A guest may be waiting for a short request, which builds up no backlog. The link has this `rate`.
    pub(super) fn short(rate: u64, is_thrifty: bool) -> Self {
        let (longest, level) = match (rate < SLOW_RATE, is_thrifty) {
            (false, _) => (FRAME_BLOCKS, 9),
            // Up to 256 KiB, zstd parses optimally from level 14, at three times the speed of 19.
            (true, false) => (64, 14),
            (true, true) => (FRAME_BLOCKS, 19),
        };
        Self { first: 32, longest, levels: Some(Levels { new: Level(level), edited: Level(9) }) }
    }

    /// Batches double in length.
    fn cut(&self, whole: Extent) -> impl Iterator<Item = Extent> + Send + use<> {
        let longest = self.longest;
        let batch = move |start: Position, blocks: u64| {
            (start < whole.end()).then(|| start.extent(blocks.min(whole.end() - start)))
        };
        std::iter::successors(batch(whole.start, self.first), move |last| {
            batch(last.end(), longest.min(2 * last.blocks))
        })
    }
}

pub(super) async fn send(
    outlet: Outlet<'_>,
    wanted: Arc<Gathered>,
    encoder: Arc<Encoder>,
    compression: Option<Level>,
    batching: Batching,
) -> Result<()> {
    let fixed = compression.map(Levels::from).or(batching.levels);
    let (backlog, transmit) = outlet.open();
    let compress = async move {
        let encode = |extent| {
            let (wanted, encoder) = (wanted.clone(), encoder.clone());
            async move {
                let fitting = outlet.gauge.next_levels().await;
                let levels = fixed.unwrap_or(fitting);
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
        let mut batches = stream::iter(batching.cut(wanted.extent())).map(encode).buffered(cores()).boxed();
        while let Some(frames) = batches.next().await.transpose()? {
            frames.into_iter().try_for_each(|frame| backlog.add(frame))?;
        }
        Result::<()>::Ok(())
    };
    tokio::try_join!(compress, transmit).map(drop)
}

fn encode(wanted: &Gathered, extent: Extent, encoder: &Encoder, levels: Levels) -> Result<Vec<Bytes>> {
    let blocks = wanted.read_new(extent)?;
    confirm_read(wanted, extent)?;
    Ok(encoder
        .encode(&blocks, levels)?
        .into_iter()
        .map(|frame| frame_message(frame).encode_to_vec().into())
        .collect())
}

/// Fails unless what has just been read may be sent.
pub(super) fn confirm_read(blocks: &Gathered, extent: Extent) -> Result<()> {
    blocks.ensure_unchanged(extent)?;
    fault::point("send.blocks").map_err(|error| Kind::Other.because(error))
}
