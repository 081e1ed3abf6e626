//! The planner is not trusted: a plan that is wrong ends the transfer, with no hang and no panic.

use blockferry_engine::{Priority, Transfer};
use blockferry_model::{
    block::Position,
    failure::Kind,
    ids::ImageId,
    plan::Plan,
    runs::{Place, Run, Runs},
};
use uuid::Uuid;

use crate::{
    alone,
    catalog::Catalog,
    planner::{Spoil, Tracker},
    release::Mint,
    run::{Site, order},
};

/// All is to come from a holder that the site has never had, however often that is pointed out.
fn count_on_a_stranger(plan: &mut Plan) {
    let file = ImageId(Uuid::max());
    plan.reused =
        plan.arriving.iter().map(|run| Run::new(run.extent(), Place { file, position: run.at })).collect();
    (plan.arriving, plan.sources) = (Runs::default(), Vec::new());
}

#[test]
fn a_plan_that_cannot_be_run_is_refused() {
    let spoils: [(Spoil, &str); 5] = [
        (|plan| plan.sources.clear(), "no source"),
        (|plan| plan.spans[0].extent.blocks = 129, "too long"),
        (|plan| plan.spans.swap(0, 1), "out of order"),
        (|plan| plan.size /= 2, "past the end"),
        (count_on_a_stranger, "has failed"),
    ];
    for (spoil, complaint) in spoils {
        alone(|| {
            let (site, mut catalog) = (Site::new(1), Catalog::default());
            let image = catalog.add(Mint::new(1).noise(300)).id;
            let mut tracker = Tracker::new(&catalog, &site.library, image);
            tracker.spoil = spoil;
            let transfer = Transfer::new(order(image, false));
            let outcome = site.run(async |engine| engine.bring(&transfer, &tracker).await.map(drop));
            let failure = outcome.unwrap().unwrap_err();
            assert!(failure.message.contains(complaint), "{failure}");
        });
    }
}

#[test]
fn the_spans_of_another_image_are_refused_before_any_block_moves_and_the_reader_is_told() {
    alone(|| {
        let (site, mut catalog, mut mint) = (Site::new(1), Catalog::default(), Mint::new(1));
        let [image, other] = [(); 2].map(|()| catalog.add(mint.noise(20)).id);
        let mut tracker = Tracker::new(&catalog, &site.library, image);
        tracker.impostor = Some(other);
        let transfer = Transfer::new(order(image, false));
        let ensured = transfer.ensure(&[Position(0).extent(1)], Priority::Urgent);
        let outcomes = site.run(async |engine| {
            futures::join!(ensured, async { engine.run(&transfer, &tracker).await.map(drop) })
        });
        let kinds = outcomes.map(|(ensured, run)| [ensured, run].map(|outcome| outcome.unwrap_err().kind));
        assert_eq!((kinds, tracker.log.lock().blocks), (Some([Kind::Verification; 2]), 0));
    });
}
