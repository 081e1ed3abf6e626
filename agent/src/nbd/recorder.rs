//! Notes the order in which an export's clients first read its spans, for as long as that looks like a boot.

use std::{
    collections::HashSet,
    time::{Duration, Instant},
};

use blockferry_model::{block::Extent, boot::BootOrder, manifest::Outline};
use parking_lot::Mutex;
use tokio::sync::watch;

/// From the first read. What a guest reads later is its work, and no longer its boot.
const LASTS: Duration = Duration::from_secs(10 * 60);
/// A recording is worth keeping once nothing has been added for so long.
const SETTLES_IN: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Recorder {
    pub(super) clients: watch::Sender<usize>,
    tapes: Mutex<Tapes>,
}

#[derive(Default)]
struct Tapes {
    running: Tape,
    /// The longest of those whose clients have all gone.
    finished: Vec<usize>,
    /// The reads that have added spans and have yet to be answered.
    reading: usize,
}

#[derive(Default)]
struct Tape {
    spans: Vec<usize>,
    seen: HashSet<usize>,
    began: Option<Instant>,
    changed: Option<Instant>,
    /// It has read over half of the image, which no boot does.
    is_copy: bool,
}

pub(super) struct Reading<'a>(&'a Recorder);

impl Recorder {
    pub(super) fn client_came(&self) {
        self.clients.send_modify(|clients| *clients += 1);
    }

    pub(super) fn client_left(&self) {
        self.clients.send_modify(|clients| {
            *clients -= 1;
            if *clients == 0 {
                let mut tapes = self.tapes.lock();
                let Tape { spans, .. } = std::mem::take(&mut tapes.running);
                if spans.len() > tapes.finished.len() {
                    tapes.finished = spans;
                }
            }
        });
    }

    /// The answer is to be kept until the read has ended.
    pub(super) fn note(&self, outline: &Outline, extent: Extent) -> Option<Reading<'_>> {
        let Tapes { running: tape, reading, .. } = &mut *self.tapes.lock();
        let before = tape.spans.len();
        if tape.is_copy
            || tape.began.get_or_insert_with(Instant::now).elapsed() > LASTS
            || before >= BootOrder::MOST_SPANS
        {
            return None;
        }
        tape.spans.extend(outline.touching(extent).filter(|&span| tape.seen.insert(span)));
        if 2 * tape.spans.len() > outline.spans().len() {
            *tape = Tape { is_copy: true, ..Tape::default() };
        }
        (tape.spans.len() > before).then(|| {
            *reading += 1;
            Reading(self)
        })
    }

    /// The longest recording that is at rest, or any if it `is_last` time, provided that it has at `least` so many spans.
    pub(super) fn longest(&self, least: usize, is_last: bool) -> Option<Vec<usize>> {
        let Tapes { running, finished, reading } = &*self.tapes.lock();
        let rests = is_last
            || *reading == 0 && running.changed.is_some_and(|changed| changed.elapsed() >= SETTLES_IN);
        let longest = if rests && running.spans.len() > finished.len() { &running.spans } else { finished };
        (longest.len() >= least).then(|| longest.clone())
    }
}

impl Drop for Reading<'_> {
    fn drop(&mut self) {
        let mut tapes = self.0.tapes.lock();
        (tapes.reading, tapes.running.changed) = (tapes.reading - 1, Some(Instant::now()));
    }
}
