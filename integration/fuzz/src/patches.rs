//! The two ends of a patch, against a disk of small packed files.

use std::sync::Arc;

use blockferry_codec::{Aim, Context, InMemory, Offered, Parcel, Patcher, Pulse, Sequence, Surroundings};
use blockferry_model::{
    block::{BLOCK, Position},
    delivery::Level,
    runs::{Place, Runs},
};
use rangemap::RangeSet;

use crate::Target;

/// One for each way of writing corrections.
const LEVELS: [Level; 2] = [Level(3), Level(19)];

/// An input is a file of the guest's. Whatever it is, it must arrive as it is.
pub(crate) fn streams(old: Vec<Vec<u8>>) -> Target {
    let old = Sequence::from(disk(&old));
    Box::new(move |file| {
        let (new, level) = (disk(&[file.into()]), LEVELS[usize::from(file.len() % 8 == 0)]);
        let context = Context { images: vec![new.clone().into(), old.clone()], ..Context::default() };
        let mut built = vec![!0; new.len()];
        for parcel in patch(&old, &new, level) {
            let parcel = Parcel::parse(&parcel).expect("a parcel that we made can be read");
            let blocks = parcel.open(&context).expect("a parcel that we made opens");
            let places = parcel.places().iter().flat_map(|place| place.in_buffer(Position(0)));
            places.zip(blocks).for_each(|(at, byte)| built[at] = byte);
        }
        assert!(built == new);
    })
}

/// An input is a parcel. If it opens, it must fill its places. Also gives true ones to begin with.
pub(crate) fn parcel(old: Vec<Vec<u8>>, new: Vec<Vec<u8>>) -> (Target, Vec<Vec<u8>>) {
    let old = Sequence::from(disk(&old));
    let seeds = new
        .into_iter()
        .map(|file| disk(&[file]))
        .flat_map(|new| LEVELS.map(|level| patch(&old, &new, level)));
    let seeds = seeds.flatten().collect();
    let context = Context { images: vec![old.clone(), old], ..Context::default() };
    let target = move |bytes: &[u8]| {
        let Ok(parcel) = Parcel::parse(bytes) else { return };
        assert!(parcel.needs().iter().all(|range| !range.is_empty()) && parcel.weight() < 1 << 30);
        if let Ok(blocks) = parcel.open(&context) {
            assert_eq!(blocks.len(), parcel.places().iter().map(|place| place.buffer_len()).sum::<usize>());
        }
    };
    (Box::new(target), seeds)
}

/// Each file begins with a block.
fn disk(files: &[Vec<u8>]) -> Vec<u8> {
    let padded = files.iter().map(|file| [file, &[0; BLOCK][..BLOCK - file.len() % BLOCK]].concat());
    padded.flatten().collect()
}

fn patch(old: &Sequence, new: &[u8], level: Level) -> Vec<Vec<u8>> {
    let (new, mut likely, pulse) = (Sequence::from(new.to_vec()), Runs::default(), Pulse::default());
    likely.append(Place { file: 1, position: Position(0) }, old.extent().blocks);
    let wanted = RangeSet::from_iter([new.extent().range()]);
    let surroundings =
        Surroundings { scratch: Arc::new(InMemory::default()), scattered: &|_| Vec::new(), pulse: &pulse };
    let aim = Aim { bytes_a_second: 0.0, memory: 1 << 30, cores: 1 };
    let patcher = Patcher::new(vec![new, old.clone()], likely, Offered::default(), 1);
    let (patcher, jobs) = patcher.study(&wanted, &RangeSet::new(), aim, &surroundings);
    jobs.iter().flat_map(|job| patcher.pack(job, level.into(), &pulse).expect("memory can be read")).collect()
}
