//! The engine's interface, with no faults: extents are ensured as they are asked for, from supplies in memory.

use std::fs;

use blockferry_engine::{Priority, Transfer};
use blockferry_model::{
    block::{Extent, Position},
    holding::Holding,
};
use futures::future::{Either, select};

use crate::{
    alone,
    catalog::Catalog,
    planner::Tracker,
    release::Mint,
    run::{Site, order},
};

/// An image of so many spans of 4 blocks, with a hole after each.
fn tracker_of(site: &Site, spans: usize) -> Tracker {
    let (mut catalog, mut mint) = (Catalog::default(), Mint::new(1));
    let image = catalog.add((0..spans).flat_map(|_| [mint.noise(4), vec![None]].concat()).collect()).id;
    Tracker::new(&catalog, &site.library, image)
}

#[test]
fn an_image_is_assembled_from_two_supplies_in_memory_and_a_holder() {
    alone(|| {
        let (site, mut catalog, mut mint) = (Site::new(1), Catalog::default(), Mint::new(1));
        let parts = [(); 3].map(|()| mint.noise(20));
        let [held, ..] = parts.clone().map(|part| catalog.add(part).id);
        let release = catalog.add(parts.concat());
        let bring = |tracker: &Tracker| {
            let transfer = Transfer::new(order(tracker.image, false));
            site.run(async |engine| engine.bring(&transfer, tracker).await.map(drop)).unwrap().unwrap();
        };
        bring(&Tracker::new(&catalog, &site.library, held));
        let mut tracker = Tracker::new(&catalog, &site.library, release.id);
        tracker.sources = [1, 2].map(|part| ([part].into(), tracker.sources[0].1)).into();
        bring(&tracker);
        let Ok(Some(Holding::Available { path })) = site.library.records.holding(release.id) else {
            panic!("it is not available")
        };
        assert!(fs::read(path).unwrap() == release.bytes);
        assert_eq!(tracker.log.lock().blocks, 40);
    });
}

#[test]
fn only_the_spans_that_are_asked_for_are_fetched_and_a_later_push_does_not_fetch_them_again() {
    for stage in [false, true] {
        alone(|| {
            let site = Site::new(1);
            let (tracker, extent) = (tracker_of(&site, 50), Position(101).extent(6));
            let transfer = Transfer::new(order(tracker.image, stage));
            let read = site.run(async |engine| {
                let (read, run) =
                    (engine.read(&transfer, extent, Priority::Urgent), engine.run(&transfer, &tracker));
                match select(Box::pin(read), Box::pin(run)).await {
                    Either::Left((read, _)) => read.unwrap(),
                    Either::Right(_) => panic!("the transfer ended unasked"),
                }
            });
            assert!(*read.unwrap() == tracker.catalog.release(tracker.image).blocks(extent));
            assert_eq!(
                (tracker.log.lock().blocks, site.library.records.holding(tracker.image)),
                (8, Ok(None))
            );

            let push = Transfer::new(order(tracker.image, stage));
            site.run(async |engine| engine.bring(&push, &tracker).await.map(drop)).unwrap().unwrap();
            assert_eq!(tracker.log.lock().blocks, 200);
        });
    }
}

#[test]
fn an_urgent_demand_gets_ahead_of_background_work_that_has_begun() {
    alone(|| {
        let site = Site::new(1);
        let (tracker, last) = (tracker_of(&site, 1200), Position(1199 * 5).extent(1));
        let transfer = Transfer::new(order(tracker.image, false));
        let fetched = site.run(async |engine| {
            let _all = transfer.ensure(&[Extent::ALL], Priority::Background);
            let hurry = async {
                transfer.progress().wait_for(|progress| progress.arrived > 0).await.unwrap();
                transfer.ensure(&[last], Priority::Urgent).await.unwrap();
                tracker.log.lock().blocks
            };
            futures::join!(hurry, async { engine.run(&transfer, &tracker).await.map(drop).unwrap() }).0
        });
        assert_eq!((fetched, tracker.log.lock().blocks), (Some(64 + 4), 4800));
    });
}

#[test]
fn background_work_goes_in_the_order_given_and_a_view_reads_it_after_the_transfer() {
    for stage in [false, true] {
        alone(|| {
            let site = Site::new(1);
            let (tracker, span) = (tracker_of(&site, 400), |number: u64| Position(5 * number).extent(4));
            let transfer = Transfer::new(order(tracker.image, stage));
            let view = site.run(async |engine| {
                let _backwards =
                    transfer.ensure(&Vec::from_iter((0..400).rev().map(span)), Priority::Background);
                let look = async {
                    let (view, _) = engine.view(&transfer).await.unwrap();
                    transfer.progress().wait_for(|progress| progress.checked > 0).await.unwrap();
                    view
                };
                match select(Box::pin(look), Box::pin(engine.run(&transfer, &tracker))).await {
                    Either::Left((view, _)) => view,
                    Either::Right(_) => panic!("it has all come at once"),
                }
            });
            let (view, release) = (view.unwrap(), tracker.catalog.release(tracker.image));
            assert!(
                *view.read(span(384)).unwrap() == release.blocks(span(384)) && view.read(span(0)).is_err()
            );

            // The other kind of transfer takes over what has come.
            let push = Transfer::new(order(tracker.image, !stage));
            site.run(async |engine| engine.bring(&push, &tracker).await.map(drop)).unwrap().unwrap();
            assert!(
                push.receipt().resumed >= 4 * 4096
                    && *view.read(span(384)).unwrap() == release.blocks(span(384))
            );
        });
    }
}

#[test]
fn under_seals_that_cannot_be_proved_a_read_waits_for_the_whole_image() {
    alone(|| {
        let site = Site::new(1);
        let mut tracker = tracker_of(&site, 50);
        tracker.gives_seals = true;
        let transfer = Transfer::new(order(tracker.image, false));
        let holding = site.run(async |engine| {
            let first = async {
                transfer.ensure(&[Position(0).extent(1)], Priority::Urgent).await.unwrap();
                site.library.records.holding(tracker.image).unwrap()
            };
            futures::join!(first, async { engine.run(&transfer, &tracker).await.map(drop).unwrap() }).0
        });
        assert!(matches!(holding, Some(Some(Holding::Available { .. }))));
    });
}
