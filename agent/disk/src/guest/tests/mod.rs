//! The readers, held against file systems that the real tools made.

mod damage;
mod freed;
mod made;
mod placement;
mod scattered;
mod whole;

use crate::Trim;

fn trim(disk: &[u8]) -> Trim {
    Trim::of(disk).unwrap()
}

#[track_caller]
fn assert_left_whole(disk: &[u8], why: &str) {
    let trim = trim(disk);
    let warnings = trim.warnings("it").concat();
    assert!(trim.ranges().is_empty() && warnings.contains(why), "no {why:?} in {warnings:?}");
}
