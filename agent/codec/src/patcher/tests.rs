//! Patches of small disks, whose streams the real packers have made.

use std::{collections::HashSet, fs, ops::Range, process::Command, sync::Arc};

use blockferry_damage as damage;
use blockferry_model::{
    block::{BLOCK, Position, is_zero},
    delivery::Level,
    runs::{Place, Runs},
};
use rangemap::RangeSet;

use super::{Aim, InMemory, Patcher, Surroundings};
use crate::{
    Context, Offered, Parcel, Pulse, Sequence,
    delta::Delta,
    parcel::{Base, Head, Layout, encode},
    tests::{noise, program},
};

/// What a shell command prints for `content`, which is both its input and the file `content`.
fn packed(command: &str, content: &[u8]) -> Vec<u8> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("content"), content).unwrap();
    let line = format!("set -o pipefail; cat content | ({command}; cat >/dev/null)");
    let output = Command::new("bash").args(["-ec", &line]).current_dir(&directory).output().unwrap();
    assert!(output.status.success() && !output.stdout.is_empty(), "{command}: {output:?}");
    output.stdout
}

/// Words of a small vocabulary, of which the common ones are far commoner.
fn prose(seed: u64, bytes: usize) -> Vec<u8> {
    let (letters, picks) = (noise(0, 8), noise(seed, bytes.div_ceil(BLOCK)));
    let words = picks.as_chunks().0.iter().flat_map(|&[one, other]| {
        let word = usize::from(one) * usize::from(other) / 24;
        letters[8 * word..][..2 + word % 7].iter().map(|letter| b'a' + letter % 26).chain([b' '])
    });
    words.take(bytes).collect()
}

fn with_news(content: &[u8], at: usize) -> Vec<u8> {
    [&content[..at], b"This line is new, and alters every byte after it.\n", &content[at..]].concat()
}

/// Files laid out as a file system would, from a block each.
fn disk(files: &[&[u8]]) -> Vec<u8> {
    files
        .iter()
        .flat_map(|file| [*file, &[0; 2 * BLOCK][..BLOCK + file.len().wrapping_neg() % BLOCK]].concat())
        .collect()
}

struct Patch {
    parcels: Vec<Vec<u8>>,
    old: Vec<u8>,
    new: Vec<u8>,
    wanted: RangeSet<Position>,
}

impl Patch {
    fn of(old: &[u8], new: &[u8]) -> Self {
        Self::with_hints(old, new, &[], Level(3))
    }

    /// `scattered` are files of the new disk.
    fn with_hints(old: &[u8], new: &[u8], scattered: &[Vec<Range<u64>>], level: Level) -> Self {
        let (held, mut likely, mut wanted) =
            (HashSet::<&[u8]>::from_iter(old.chunks(BLOCK)), Runs::default(), RangeSet::new());
        list(&mut likely, 1, old, |_| true);
        list(&mut likely, 0, new, |block| held.contains(block));
        let missing =
            (0..).zip(new.chunks(BLOCK)).filter(|(_, block)| !is_zero(block) && !held.contains(block));
        let mut seen = HashSet::new();
        wanted.extend(
            missing.filter(|(_, block)| seen.insert(*block)).map(|(at, _)| Position(at)..Position(at + 1)),
        );

        let (images, pulse) = (vec![new.to_vec().into(), old.to_vec().into()], Pulse::default());
        let scattered = |image| if image == 0 { scattered.into() } else { Vec::new() };
        let surroundings =
            Surroundings { scratch: Arc::new(InMemory::default()), scattered: &scattered, pulse: &pulse };
        let aim = Aim { bytes_a_second: 100.0, memory: 1 << 30, cores: 2 };
        let patcher = Patcher::new(images, likely, Offered::default(), 1 << 20);
        let (patcher, mut jobs) = patcher.study(&wanted, &RangeSet::new(), aim, &surroundings);
        jobs.sort_by_key(|job| job.rank);
        let parcels = jobs.iter().flat_map(|job| patcher.pack(job, level.into(), &pulse).unwrap()).collect();
        Self { parcels, old: old.into(), new: new.into(), wanted }
    }

    /// Opens the parcels in turn, each with only what those before it have brought, and gives their size.
    fn checked_bytes(&self) -> usize {
        let mut here =
            HashSet::<Vec<u8>>::from_iter(self.old.chunks(BLOCK).chain([&[0; BLOCK][..]]).map(Vec::from));
        let mut outstanding = self.wanted.clone();
        for parcel in self.parcels.iter().map(|parcel| Parcel::parse(parcel).unwrap()) {
            assert!(!parcel.needs().iter().any(|range| outstanding.overlaps(range)));
            let built =
                self.new.chunks(BLOCK).map(|block| if here.contains(block) { block } else { &[0; BLOCK] });
            let blocks = parcel.open(&self.context(&Vec::from_iter(built).concat())).unwrap();
            let truth = parcel.places().iter().map(|place| &self.new[place.in_buffer(Position(0))]);
            assert!(blocks == Vec::from_iter(truth).concat());
            here.extend(blocks.chunks(BLOCK).map(Vec::from));
            parcel.places().iter().for_each(|place| outstanding.remove(place.range()));
        }
        assert!(outstanding.is_empty());
        self.parcels.iter().map(Vec::len).sum()
    }

    fn context(&self, own: &[u8]) -> Context {
        Context { images: vec![Sequence::from(own.to_vec()), self.old.clone().into()], ..Context::default() }
    }
}

fn list(likely: &mut Runs<Place<u32>>, file: u32, image: &[u8], keep: impl Fn(&[u8]) -> bool) {
    for (at, _) in (0..).zip(image.chunks(BLOCK)).filter(|(_, block)| !is_zero(block) && keep(block)) {
        likely.append(Place { file, position: Position(at) }, 1);
    }
}

#[test]
fn a_small_change_to_a_packed_file_costs_little_whatever_packed_it() {
    let content = [prose(1, 700_000), program(0), noise(2, 20)].concat();
    // With each, the most that the patch may take, in hundredths of the file. zstd's versions differ.
    let packers = [
        ("gzip -1", 2),
        ("gzip -6 -c content", 2),
        ("gzip -9n", 2),
        ("python3 -m gzip", 2),
        ("zip -q -9 a.zip content; cat a.zip", 2),
        ("zip -q - -", 2),
        ("7z a -tgzip a.gz content >/dev/null; cat a.gz", 50),
        ("lz4 -l -9 -c", 1),
        ("lz4 -c", 10),
        ("lz4 -12 -B5 -BX -c", 1),
        ("xz --check=crc32 --x86 --lzma2=dict=32MiB", 1),
        ("xz --check=crc32 --lzma2=dict=1MiB", 1),
        ("xz -1 -T2 --block-size=400000 --check=sha256", 1),
        ("xz -9e", 1),
        ("zstd -1", 10),
        ("zstd -c content", 10),
        ("zstd -9 -T0", 10),
        ("zstd -15 --single-thread", 10),
        ("zstd -19", 25),
    ];
    let costs = packers.map(|(packer, most)| {
        let [old, new] = [&content, &with_news(&content, 100)].map(|content| packed(packer, content));
        (
            packer,
            100.0 * Patch::of(&disk(&[&old]), &disk(&[&new])).checked_bytes() as f64 / new.len() as f64,
            most,
        )
    });
    assert!(costs.iter().all(|&(_, cost, most)| cost < f64::from(most)), "{costs:#.1?}");
}

#[test]
fn text_of_a_few_words_is_matched_like_any_other() {
    let words = ["open", "close", "read", "write", "disk", "block", "ok", "failed\n"];
    let log =
        String::from_iter(noise(1, 150).into_iter().flat_map(|pick| [words[usize::from(pick % 8)], " "]));
    let changed = with_news(&with_news(log.as_bytes(), 2_000_000), 9);
    for packer in ["cat", "gzip -1"] {
        let [old, new] = [log.as_bytes(), &changed].map(|content| disk(&[&packed(packer, content)]));
        assert!(Patch::of(&old, &new).checked_bytes() < 8000, "{packer}");
    }
}

#[test]
fn a_stream_is_found_though_its_start_is_unchanged_or_it_lies_off_the_blocks() {
    let content = prose(1, 900_000);
    let [old, new] = [&content, &with_news(&content, 400_000)].map(|content| packed("gzip -n", content));
    assert!(old[..20 * BLOCK] == new[..20 * BLOCK]);
    for lead in [0, 63 * 512, 1001] {
        let [old, new] = [&old, &new].map(|file| disk(&[&[&vec![0; lead][..], file].concat()]));
        assert!(Patch::of(&old, &new).checked_bytes() < 8000, "after {lead} bytes");
    }
}

#[test]
fn a_disk_that_has_moved_costs_next_to_nothing_though_its_files_resemble_each_other() {
    let text = prose(1, 30_000);
    let versions = (0..100).map(|version| {
        let mut file = text.clone();
        noise(version, 1).chunks(2).take(40).for_each(|pick| file[usize::from(pick[0]) * 110] = pick[1]);
        file
    });
    let old = disk(&[&noise(1, 256), &Vec::from_iter(versions).concat()]);
    let new = disk(&[&[&[0; 63 * 512], &old[..]].concat()]);
    assert!(Patch::of(&old, &new).checked_bytes() < 1500);
}

#[test]
fn a_stream_in_pieces_is_put_together_by_a_hint_and_a_wrong_hint_costs_only_bytes() {
    let content = prose(1, 900_000);
    let [old, new] = [&content, &with_news(&content, 9)].map(|content| packed("gzip -n", content));
    let (head, tail) = new.split_at(30 * BLOCK);
    let (old, scattered) = (disk(&[&old]), disk(&[tail, head]));
    let head_start = (scattered.len() - 31 * BLOCK) as u64;
    let pieces = [head_start..head_start + head.len() as u64, 0..tail.len() as u64];
    let cost =
        |hint: &[Range<u64>]| Patch::with_hints(&old, &scattered, &[hint.into()], Level(3)).checked_bytes();
    assert!(cost(&pieces) < 8000);
    assert!(cost(&[pieces[0].clone(), head_start - 100..1 << 40]) > new.len() / 2);
}

#[test]
fn an_initrd_of_several_parts_leans_on_the_rest_of_the_new_disk() {
    let [module, tool, library] = [1, 2, 3].map(|seed| [prose(seed, 800_000), noise(seed, 100)].concat());
    let packed_module = packed("xz --check=crc32", &module);
    let main = packed("gzip", &[&b"header"[..], &tool, b"another", &module, b"a third", &library].concat());
    let initrd = [&noise(4, 1)[..1500], &packed("zstd", &prose(5, 9000)), &main].concat();
    let cost = |files: &[&[u8]]| Patch::of(&disk(&[&library]), &disk(files)).checked_bytes();
    let without = cost(&[&library, &tool, &packed_module]);
    let with = cost(&[&initrd, &library, &tool, &packed_module]);
    assert!(with < without + main.len() / 20, "{with} against {without}, for {}", main.len());
}

#[test]
fn a_stream_is_not_leaned_on_before_the_blocks_that_it_repeats_have_come() {
    // The smaller one is sent first, and its start is only a repetition of the larger one's.
    let (start, end) = (prose(1, 400_000), prose(2, 200_000));
    let [large, small] =
        [prose(3, 2_000_000), end.clone()].map(|rest| packed("gzip -n", &[&start[..], &rest].concat()));
    let later = packed("gzip -n", &[&end[..], &prose(4, 2_600_000)].concat());
    assert!(large[..10 * BLOCK] == small[..10 * BLOCK]);
    Patch::of(&[], &disk(&[&large, &small, &later])).checked_bytes();
}

#[test]
fn a_stream_that_is_cut_short_nested_or_vast_goes_as_it_is() {
    let content = prose(1, 300_000);
    for packer in ["gzip", "lz4 -l -c", "xz", "zstd"] {
        let whole = packed(packer, &content);
        let nested = packed("gzip", &packed("xz", &whole));
        let vast = packed(&format!("head -c 40000000 /dev/zero | {packer} -1"), &[]);
        for file in [&whole[..whole.len() / 2], &nested, &vast] {
            let patch = Patch::of(&disk(&[&content]), &disk(&[file]));
            let bytes = patch.checked_bytes();
            assert!(bytes < file.len().next_multiple_of(BLOCK) + 200, "{packer}: {bytes} for {}", file.len());
            let weights = patch.parcels.iter().map(|parcel| Parcel::parse(parcel).unwrap().weight());
            assert!(weights.max() < Some(20 << 20), "{packer}");
        }
    }
    let headers = b"\x1f\x8b\x08\0\x28\xb5\x2f\xfd\x02\x21\x4c\x18\0\0\x10\0PK\x03\x04".repeat(20_000);
    assert!(Patch::of(&[], &disk(&[&headers])).checked_bytes() < 1000);
}

#[test]
fn a_stream_of_countless_empty_parts_is_given_up() {
    // Each stored block of this lz4 frame holds the header of another.
    let chain =
        (0..=u16::MAX).flat_map(|n| [&b"\x07\0\0\x80\x04\x22\x4d\x18\x60"[..], &n.to_le_bytes()].concat());
    let (image, pulse) = (disk(&[&Vec::from_iter(chain)]), Pulse::default());
    let surroundings =
        Surroundings { scratch: Arc::new(InMemory::default()), scattered: &|_| Vec::new(), pulse: &pulse };
    let wanted = RangeSet::from_iter([Sequence::from(image.clone()).extent().range()]);
    let aim = Aim { bytes_a_second: 100.0, memory: 1 << 30, cores: 2 };
    Patcher::new(vec![image.into()], Runs::default(), Offered::default(), 0).study(
        &wanted,
        &RangeSet::new(),
        aim,
        &surroundings,
    );
    assert!((10_000..50_000).contains(&pulse.beats()), "{}", pulse.beats());

    let content = prose(1, 300_000);
    let whole = packed("gzip -n", &content);
    let cost = |empty_blocks: usize| {
        let file = [&whole[..10], &b"\0\0\0\xff\xff".repeat(empty_blocks), &whole[10..]].concat();
        Patch::of(&disk(&[&content]), &disk(&[&file])).checked_bytes()
    };
    assert!(cost(10) < 8000 && cost(1000) > whole.len() / 2);
}

#[test]
fn a_parcel_cannot_name_more_bases_than_it_may_hold() {
    let (layout, block) = (Layout::new(vec![Position(0).extent(1)]), noise(1, 1));
    let parses = |bases: usize| {
        let mut head = Head::of(&layout, &block);
        head.bases = vec![Base::Offered; bases];
        Parcel::parse(&encode(&head, &[Delta::verbatim(&block)], Level(1)).unwrap()).is_ok()
    };
    assert!(parses(1000) && !parses(1_000_000));
}

#[test]
fn a_damaged_stream_arrives_as_it_is() {
    let content = prose(1, 9000);
    for packer in ["gzip", "zip -q - -", "lz4 -c", "xz --lzma2=dict=64KiB", "zstd --no-check"] {
        for file in damage::bytes(&packed(packer, &content), 60) {
            assert!(Patch::of(&disk(&[&content]), &disk(&[&file, b"another file"])).checked_bytes() > 0);
        }
    }
}

#[test]
fn a_damaged_parcel_or_a_base_that_differs_gives_the_true_blocks_or_an_error() {
    let content = [prose(1, 9000), program(0)[..9000].into()].concat();
    let changed = [with_news(&content[..9000], 5), program(40)[..9000].into()].concat();
    for (packer, level) in [("gzip", 3), ("lz4 -c", 19), ("xz --lzma2=dict=64KiB", 3), ("zstd", 19)] {
        let [old, new] = [&content, &changed].map(|content| disk(&[&packed(packer, content)]));
        let mut patch = Patch::with_hints(&old, &new, &[], Level(level));
        assert!(patch.checked_bytes() < new.len() / 4 && patch.parcels.len() == 1, "{packer}");
        let (good, context) = (patch.parcels[0].clone(), patch.context(&[]));
        let open = |bytes: &[u8], context: &Context| {
            Parcel::parse(bytes).and_then(|parcel| Ok((parcel.places().to_vec(), parcel.open(context)?))).ok()
        };
        let truth = open(&good, &context).unwrap();
        let opened = Vec::from_iter(damage::bytes(&good, 300).filter_map(|parcel| open(&parcel, &context)));
        assert!(opened.len() < 100 && opened.iter().all(|each| *each == truth), "{packer}");
        patch.old[2000] ^= 1;
        assert_eq!(open(&good, &patch.context(&[])), None, "{packer}");
    }
}
