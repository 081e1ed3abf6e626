use blockferry_model::delivery::Level;
use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::tests::{noise, program};

const SEARCHES: [Search; 3] = [Search::Quick, Search::Careful, Search::Thorough];

fn delta(old: &[u8], new: &[u8], search: Search) -> Delta {
    let excerpts = Matcher::new(old, search).excerpts(new, 0..new.len());
    Delta::write(
        new,
        copied(old, &excerpts, new.len()).unwrap(),
        &excerpts,
        Strength { search, level: Level(3) },
    )
    .unwrap()
}

#[derive(Clone, Debug)]
enum Edit {
    Insert(Vec<u8>),
    Delete(usize),
    Add(u32),
    Repeat(usize, usize),
}

fn edits() -> impl Strategy<Value = Vec<(usize, Edit)>> {
    let edit = prop_oneof![
        prop::collection::vec(prop_oneof![Just(0), Just(255), any::<u8>()], 1..90).prop_map(Edit::Insert),
        (1..300_usize).prop_map(Edit::Delete),
        any::<u32>().prop_map(Edit::Add),
        (0..8000_usize, 1..500_usize).prop_map(|(from, length)| Edit::Repeat(from, length)),
    ];
    prop::collection::vec((0..8000_usize, edit), 0..60)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 96, ..Default::default() })]

    #[test]
    fn any_edits_are_undone_exactly(seed in 0..99_u64, mask in prop_oneof![Just(1_u8), Just(0x81), Just(255)], edits in edits()) {
        let old = Vec::from_iter(noise(seed, 2).into_iter().map(|byte| byte & mask));
        let mut new = old.clone();
        for (at, edit) in edits {
            let at = at.min(new.len());
            match edit {
                Edit::Insert(bytes) => drop(new.splice(at..at, bytes)),
                Edit::Delete(length) => drop(new.drain(at..new.len().min(at + length))),
                Edit::Add(amount) => if let Some(word) = new[at..].first_chunk_mut() {
                    *word = u32::from_le_bytes(*word).wrapping_add(amount).to_le_bytes();
                },
                Edit::Repeat(from, length) => drop(new.splice(at..at, old[from..old.len().min(from + length)].to_vec())),
            }
        }
        for search in SEARCHES {
            prop_assert_eq!(&apply(&old, &delta(&old, &new, search), new.len()).unwrap(), &new);
        }
    }
}

#[test]
fn a_program_whose_addresses_have_moved_costs_a_fraction_of_what_zstd_makes_of_it() {
    let (old, new) = (program(0), program(40));
    let exact = Column::write(new.clone(), &old, Level(19)).unwrap().stored_bytes();
    let [quick, careful, thorough] = SEARCHES.map(|search| {
        let delta = delta(&old, &new, search);
        assert!(apply(&old, &delta, new.len()).unwrap() == new);
        delta.stored_bytes()
    });
    assert!(quick.max(careful) < exact * 3 / 4, "{quick} and {careful} against {exact}");
    assert!(thorough < careful * 2 / 3, "{thorough} against {careful}");
}

#[test]
fn nothing_and_bytes_that_resemble_nothing_have_deltas_too() {
    let (old, other) = (noise(1, 4), noise(2, 4));
    for (old, new) in [(&old[..], &other[..]), (&old, &[]), (&[], &other), (&old[..7], &old[..7])] {
        let delta = delta(old, new, Search::Thorough);
        assert!(delta.stored_bytes() <= new.len() && apply(old, &delta, new.len()).unwrap() == new);
    }
}
