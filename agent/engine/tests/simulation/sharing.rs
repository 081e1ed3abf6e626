//! Pushes to one site share what is on its way, and do not wait where that would not pay.

use std::time::Duration;

use blockferry_engine::Transfer;
use blockferry_model::delivery::{Order, Rate};
use futures::future::join_all;
use tokio::time::Instant;

use crate::{
    alone,
    catalog::Catalog,
    planner::Tracker,
    release::Mint,
    run::{Site, order},
    source::Vice,
};

/// The blocks that a push fetched, and the seconds that it took if it succeeded.
type Outcome = (u64, Option<u64>);

/// Pushes disks that have `common` blocks in common and so many of their `own`. `change` alters the first push.
fn push_at_once(
    common: usize,
    own: &[usize],
    change: impl Fn(&mut Tracker, &mut Order) + Send,
) -> Vec<Outcome> {
    push_all(&Vec::from_iter(own.iter().map(|&own| (common, own))), 1, change)
}

/// Pushes each disk a moment after the one before. It has so many of the first blocks of one base, and so many of its
/// own. `change` alters the first `changed` pushes.
fn push_all(
    disks: &[(usize, usize)],
    changed: usize,
    change: impl Fn(&mut Tracker, &mut Order) + Send,
) -> Vec<Outcome> {
    alone(move || {
        let (site, mut catalog, mut mint) = (Site::new(1), Catalog::default(), Mint::new(1));
        let base = mint.noise(disks.iter().map(|disk| disk.0).max().unwrap());
        let add =
            |&(common, own): &(usize, usize)| catalog.add([&base[..common], &mint.noise(own)].concat()).id;
        let images = Vec::from_iter(disks.iter().map(add));
        let mut pushes = Vec::from_iter(
            images
                .into_iter()
                .map(|image| (Tracker::new(&catalog, &site.library, image), order(image, false))),
        );
        pushes[..changed].iter_mut().for_each(|(tracker, order)| change(tracker, order));
        let outcomes = site.run(async |engine| {
            let began = Instant::now();
            let pushes = pushes.iter().zip(0..).map(|((tracker, order), index)| async move {
                tokio::time::sleep(Duration::from_millis(20 * index)).await;
                let pushed = engine.bring(&Transfer::new(*order), tracker).await;
                (tracker.log.lock().blocks, pushed.ok().map(|_| began.elapsed().as_secs()))
            });
            join_all(pushes).await
        });
        outcomes.unwrap()
    })
}

#[test]
fn twenty_related_disks_fetch_their_common_base_once() {
    let blocks = Vec::from_iter(
        push_at_once(200, &[5; 20], |_, _| ()).into_iter().map(|(blocks, took)| took.map(|_| blocks)),
    );
    assert_eq!(blocks, [vec![Some(205)], vec![Some(5); 19]].concat());
}

#[test]
fn when_the_first_fails_one_other_fetches_the_base() {
    let outcomes = push_at_once(200, &[5; 4], |tracker, _| tracker.sources[0].1.vice = Some((Vice::Cut, 20)));
    assert_eq!(
        Vec::from_iter(outcomes.into_iter().map(|(blocks, took)| (blocks, took.is_some()))),
        [(80, false), (205, true), (5, true), (5, true)]
    );
}

#[test]
fn a_push_does_not_wait_long_for_one_that_has_stalled() {
    let outcomes =
        push_at_once(200, &[5; 2], |tracker, _| tracker.sources[0].1.vice = Some((Vice::Stall, 2)));
    assert!(matches!(outcomes[1], (205, Some(30..40))), "{outcomes:?}");
}

#[test]
fn a_push_does_not_wait_for_one_that_has_a_lower_limit_shares_little_or_is_far_larger() {
    let limited = push_at_once(200, &[5; 2], |_, order| order.limit = Some("1Mbit".parse::<Rate>().unwrap()));
    let (unrelated, huge) =
        (push_at_once(20, &[200, 200], |_, _| ()), push_at_once(8, &[1000, 4], |_, _| ()));
    assert_eq!([limited[1].0, unrelated[1].0, huge[1].0], [205, 220, 12]);
}

#[test]
fn small_pushes_share_with_each_other_and_do_not_wait_for_a_large_one_through_another() {
    let outcomes = push_all(&[(2000, 4), (2000, 4), (8, 4), (8, 4)], 0, |_, _| ());
    assert_eq!(Vec::from_iter(outcomes.iter().map(|outcome| outcome.0)), [2004, 4, 12, 4]);
}

#[test]
fn a_push_gives_up_on_no_more_than_two_slow_ones() {
    let outcomes =
        push_all(&[(200, 5); 6], 5, |tracker, _| tracker.sources[0].1.vice = Some((Vice::Stall, 2)));
    assert!(matches!(outcomes[5], (205, Some(70..80))), "{outcomes:?}");
}
