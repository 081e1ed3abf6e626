//! Compresses an image's new blocks into packs, and writes those while the next are made.

use std::sync::Arc;

use blockferry_host::task::{blocking, cores};
use blockferry_model::{
    block::{BLOCK, bytes_in},
    delivery::Level,
    failure::{Kind, Result},
    manifest::{Prefix, prefix},
};
use futures::{StreamExt, TryStreamExt, stream};
use rayon::prelude::*;
use tokio::sync::mpsc;

use super::{Step, census::Placement, subject::Subject};
use crate::{
    depot::Depot,
    format::{Frame, Index, Object, Pack, PackWriter, Packed},
};

/// Each is in memory until it is written.
const WRITES_AT_ONCE: usize = 3;
const SPANS_PER_CORE: usize = 32;

pub(super) async fn store(
    depot: &Depot,
    subject: Subject,
    placement: Placement,
    level: Level,
    progress: &(dyn Fn(Step) + Sync),
) -> Result<Packed> {
    let ((sender, mut receiver), shared) = (mpsc::channel(1), Arc::new((subject, placement)));
    let (making, all, mut done) = (shared.clone(), bytes_in(shared.1.new_blocks), 0);
    let made = blocking(move || make(&making.0, &making.1, level, &sender));
    progress(Step::Packing(0, all));
    let writes = stream::poll_fn(move |context| receiver.poll_recv(context))
        .map(async |(pack, bytes): (Pack, _)| depot.store(pack.object, bytes).await.map(|()| pack));
    let written = writes.buffered(WRITES_AT_ONCE).inspect_ok(|pack| {
        done += bytes_in(pack.blocks);
        progress(Step::Packing(done, all));
    });
    let mut packs: Vec<_> = written.try_collect().await?;
    made.await?;
    packs.extend(&shared.1.old_packs);
    let bytes = blocking(move || Index::write(&shared.0.outline, &shared.1.layout)).await?;
    let index = Object::of(&bytes);
    depot.store(index, bytes).await.map(|()| Packed { index, packs })
}

fn make(
    subject: &Subject,
    placement: &Placement,
    level: Level,
    packs: &mpsc::Sender<(Pack, Vec<u8>)>,
) -> Result<()> {
    let mut hints = Vec::<Prefix>::new();
    subject.manifest.for_each_block(|at, fingerprint| {
        hints.extend(placement.new.contains(&at).then(|| prefix(fingerprint)))
    })?;
    let spans = Vec::from_iter(
        subject.outline.spans().iter().filter(|span| placement.new.overlaps(&span.extent.range())),
    );
    let stopped = || Kind::Interrupted.because("stopped");
    let send = |pack: Option<_>| pack.map_or(Ok(()), |pack| packs.blocking_send(pack).map_err(|_| stopped()));
    let (mut writer, mut pending, mut hints) = (PackWriter::default(), Vec::new(), &hints[..]);
    let mut batches = spans.chunks(SPANS_PER_CORE * cores().min(16)).peekable();
    while let Some(spans) = batches.next() {
        if packs.is_closed() {
            return Err(stopped());
        }
        for (span, blocks) in
            spans.iter().zip(spans.par_iter().map(|span| subject.read(span)).collect::<Result<Vec<_>>>()?)
        {
            span.extent
                .among(&placement.new)
                .for_each(|new| pending.extend_from_slice(&blocks[new.in_buffer(span.extent.start)]));
        }
        let waiting = pending.len() / BLOCK;
        let ready = if batches.peek().is_some() { waiting - waiting % Frame::BLOCKS } else { waiting };
        let frames = pending[..ready * BLOCK]
            .par_chunks(Frame::BLOCKS * BLOCK)
            .zip(hints[..ready].par_chunks(Frame::BLOCKS));
        for frame in
            frames.map(|(blocks, hints)| Frame::new(blocks, hints, level)).collect::<Result<Vec<_>>>()?
        {
            send(writer.add(frame))?;
        }
        pending.drain(..ready * BLOCK);
        hints = &hints[ready..];
    }
    send(writer.finish())
}
