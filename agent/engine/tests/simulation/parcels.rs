//! A simulated source's answer in parcels.

use std::sync::Arc;

use blockferry_codec::{self as codec, Context, InMemory, Job, Offered, Parcel, Patcher, Pulse, Sequence};
use blockferry_engine::{Arrival, Patch};
use blockferry_model::{
    block::{BLOCK, Position},
    delivery::Level,
    runs::{Place, Runs},
};
use futures::{StreamExt, stream};
use rangemap::RangeSet;

use crate::source::{Source, Vice, cut};

impl Source {
    /// `here` are the images as the destination has them.
    pub(crate) fn answer_in_parcels(
        &mut self,
        wanted: &Runs,
        listed: &Runs,
        here: Vec<Sequence>,
    ) -> Patch<'_> {
        let ids = listed.images_beside(wanted.files().pop_first().unwrap());
        let whole = |&id| {
            let release = self.catalog.release(id);
            Sequence::from(release.blocks(Position(0).extent(release.content.len() as u64)))
        };
        let (images, mut likely) = (Vec::from_iter(ids.iter().map(whole)), Runs::default());
        for run in listed.iter() {
            let file = ids.iter().position(|&id| id == run.from.file).unwrap() as u32;
            likely.append(Place { file, position: run.from.position }, run.distinct());
        }
        let rest = RangeSet::from_iter(wanted.iter().map(|run| run.from.position.extent(run.blocks).range()));
        let patcher = Patcher::new(images.clone(), likely, Offered::default(), wanted.blocks());
        let noise = Sequence::from(vec![1; images[0].extent().blocks as usize * BLOCK]);

        let state = Some((self, rest, RangeSet::new(), patcher, noise));
        let arrivals = stream::unfold(state, |state| async {
            let (source, mut rest, mut sent, patcher, noise) = state?;
            let Some(job) = Job::take_first(&mut rest, source.manner.frame_blocks) else {
                return Some((Ok(Arrival::End), None));
            };
            let places = RangeSet::from_iter(job.places().iter().map(|place| place.range()));
            let (studied, jobs) =
                patcher.clone().study(&places, &sent, AIM, &surroundings(&Pulse::default()));
            let mut encoded = studied.pack(&jobs[0], Level(3).into(), &Pulse::default()).unwrap().remove(0);
            sent.extend(places);
            match source.next_vice(false).await {
                Some(Vice::Cut) => return Some((Err(cut()), None)),
                Some(Vice::StopsShort) => return Some((Ok(Arrival::End), None)),
                Some(Vice::Garbles) => *encoded.last_mut().unwrap() ^= 1,
                Some(Vice::Overruns) => encoded = codec::verbatim(&noise, &[noise.extent()]).unwrap(),
                Some(Vice::Lies | Vice::LiesAgain) => {
                    encoded = codec::verbatim(&noise, job.places()).unwrap()
                }
                _ => {}
            }
            let mut log = source.log.lock();
            (log.frames, log.blocks) =
                (log.frames + 1, log.blocks + job.places().iter().map(|place| place.blocks).sum::<u64>());
            drop(log);
            let arrival = Arrival::Parcel(Parcel::parse(&encoded).ok().map(Box::new));
            Some((Ok(arrival), Some((source, rest, sent, patcher, noise))))
        });
        Patch { context: Context { images: here, ..Context::default() }, arrivals: arrivals.boxed() }
    }
}

const AIM: codec::Aim = codec::Aim { bytes_a_second: 1.0, memory: 0, cores: 1 };

fn surroundings(pulse: &Pulse) -> codec::Surroundings<'_> {
    codec::Surroundings { scratch: Arc::new(InMemory::default()), scattered: &|_| Vec::new(), pulse }
}
