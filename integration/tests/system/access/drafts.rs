//! Drafts that are false or break the rules, and a site of the first release that needs one's seals.

use blockferry_integration::{BLOCK, args, delivered, disk};
use blockferry_model::{
    block::Fingerprint,
    failure::Kind,
    manifest::{self, DraftSpan, Hint, Seal, SpanNode},
};
use blockferry_proto::{
    announcement::{Branches, DraftSpans, Opening, Step},
    *,
};
use futures::stream;
use tonic::{Code, Status};

use super::{Client, new_library};
use crate::fleet::{Fleet, bytes, image_of};

/// A draft of a disk of one span, with its true names, and whatever is said of its blocks.
fn draft(content: &[u8], hints: Vec<Hint>) -> Vec<Announcement> {
    let span =
        SpanNode { seal: Seal::of(content), fingerprints: Fingerprint::of_each(content.chunks(BLOCK)) };
    let branch = manifest::Branch { children: vec![manifest::Child { offset: 0, name: span.name() }] };
    let top = Some(manifest::Child { offset: 0, name: branch.name() });
    let root = manifest::Root { size: content.len() as u64, top };
    let holding = Some(Holding { image: root.image().to_string(), state: "staged".into(), path: None });
    let library = new_library("ci");
    let mut route = Some(Route { caller: library.clone(), destination: None, by_caller: false });
    let steps = [
        Step::Opening(Opening { library, holding, description: None, root: Some(root.into()) }),
        Step::Branches(Branches { branches: vec![(&branch).into()] }),
        Step::DraftSpans(DraftSpans::of(Some(1), &[DraftSpan { child: 0, hints }])),
        Step::Store(1),
        Step::CloseDraft(vec![1; 20]),
    ];
    steps.map(|step| Announcement { step: Some(step), draft_for: route.take() }).into()
}

fn prefixes(content: &[u8]) -> Vec<Hint> {
    Fingerprint::of_each(content.chunks(BLOCK))
        .iter()
        .map(|block| Hint::Prefix(manifest::prefix(block)))
        .collect()
}

fn announce(fleet: &Fleet, steps: Vec<Announcement>) -> Result<Vec<AnnounceReply>, Status> {
    Client::plain(fleet.tracker.address()).start("Tracker/Announce", stream::iter(steps))?.read_all()
}

#[test]
fn a_false_draft_misleads_no_push_of_its_image_or_of_another() {
    let fleet = Fleet::new();
    let [held, drafted, later] = [1..4, 4..7, 7..10].map(disk::blocks);
    fleet.release("held.img", &held);
    let lie = [&held[..BLOCK], &later[..2 * BLOCK]].concat();
    assert!(announce(&fleet, draft(&drafted, prefixes(&lie))).unwrap().pop().unwrap().done);
    fleet.dev.tracker(["check"]).succeeds();

    for (name, content) in [("later.img", later), ("drafted.img", drafted)] {
        let pushed = fleet.dev.push(fleet.lab.disk(name, &content));
        disk::assert_holds(&delivered(&pushed, "production"), &content);
        assert_eq!([bytes(&pushed, "missing"), bytes(&pushed, "repaired")], [content.len(), 0]);
    }
    assert!(fleet.matrix().iter().all(|(images, &blocks)| images.len() == 1 && blocks == 3));
    fleet.dev.tracker(["check"]).succeeds();
}

#[test]
fn a_draft_that_breaks_the_rules_is_refused_and_leaves_nothing() {
    let (fleet, content) = (Fleet::new(), disk::blocks(1..4));
    let held = fleet.release("held.img", &disk::blocks([9]));
    let with_spans = |spans| {
        let mut steps = draft(&content, prefixes(&content));
        steps[2].step = Some(Step::DraftSpans(spans));
        steps
    };
    let span = |child| [DraftSpan { child, hints: prefixes(&content) }];
    let borrowing = |lender: &str, block| DraftSpans {
        lender: Some(lender.into()),
        ..DraftSpans::of(Some(1), &[DraftSpan { child: 0, hints: vec![Hint::Borrowed(block)] }])
    };
    let mut unasked = draft(&content, prefixes(&content));
    unasked[0].draft_for = None;
    let cases = [
        (with_spans(borrowing(&held, 1)), "not there"),
        (unasked, "agreed to no draft"),
        (draft(&content, vec![Hint::Lone; 3]), "has no prefix"),
        (draft(&content, vec![Hint::Prefix([1; 6]); 129]), "too long"),
        (draft(&content, vec![Hint::Prefix([1; 6]); 4]), "past the end"),
        (with_spans(DraftSpans::of(Some(1), &span(1))), "no branch's child"),
        (with_spans(DraftSpans::of(None, &span(0))), "no branch's child"),
        (with_spans(DraftSpans::of(Some(2), &span(0))), "more branches"),
        (
            with_spans(DraftSpans { stretches: vec![u32::MAX], ..DraftSpans::of(Some(1), &span(0)) }),
            "do not agree",
        ),
    ];
    for (steps, why) in cases {
        let status = announce(&fleet, steps).unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().contains(why), "{why}: {status}");
    }
    for site in [&fleet.dev, &fleet.production] {
        site.agent(["remove", &held]).succeeds();
    }
    fleet.wait_until_reclaimed();
}

/// Asks for a plan as the first release does, and gives its spans' seals.
fn planned_seals(fleet: &Fleet, image: String) -> Result<Vec<u8>, Status> {
    let route = Route {
        caller: new_library("old"),
        destination: Some(route::Destination::ToCaller(true)),
        by_caller: false,
    };
    let preview = plan_request::Preview { image, route: Some(route), local: true };
    let request =
        PlanRequest { subject: Some(plan_request::Subject::Preview(preview)), ..Default::default() };
    let client = Client::plain(fleet.tracker.address());
    let parts = client.start::<_, PlanPart>("Tracker/Plan", stream::iter([request]))?.read_all()?;
    let seals = |part: PlanPart| match part.part {
        Some(plan_part::Part::Spans(spans)) => spans.seals,
        _ => Vec::new(),
    };
    Ok(parts.into_iter().flat_map(seals).collect())
}

#[test]
fn a_plan_with_seals_waits_for_a_live_holder_to_settle_the_draft() {
    let mut fleet = Fleet::new();
    fleet.tracker.restart_with(|tracker| tracker.faults("receive.planned=return(eio)"));
    let left_as_draft = |name: &str, first: u64| {
        let file = fleet.lab.disk(name, &disk::blocks([first, 0].into_iter().chain(first..first + 1000)));
        fleet.dev.agent(args!["push", file]).fails(Kind::Other);
        image_of(&fleet.production.agent(["status", name]).json())
    };
    let refusal = planned_seals(&fleet, left_as_draft("web.img", 1)).unwrap_err();
    assert!(refusal.message().contains("only a draft"), "{refusal}");

    let _daemon = fleet.dev.daemon().start();
    let seals = planned_seals(&fleet, left_as_draft("db.img", 2000)).unwrap();
    assert!(seals.starts_with(&Seal::of(&disk::blocks([2000])).0));
}
