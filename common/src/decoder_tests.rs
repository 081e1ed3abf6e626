//! Damaged input gives an error or a value that keeps its type's rules, and never a panic.

use std::{collections::BTreeMap, fmt::Debug, str::FromStr};

use blockferry_damage as damage;
use blockferry_model::{
    address::Url,
    block::{Checksum, Extent, MAX_BLOCKS, Position, blocks_in, bytes_in},
    capacity::Capacity,
    delivery::{Job, Level, Order, Progress, Rate, Receipt, Route},
    failure::{Failure, Result},
    holding::Holding,
    ids::{ImageId, LibraryId},
    image::{Description, Image},
    manifest::{Branch, DraftSpan, Hint, Mark, Root, Seal, Span, SpanNode},
    names::{ImageName, SiteName, TagName, drives_terminal},
    plan::{Plan, Source},
    runs::{Place, Run, Runs},
    tag::Tag,
};
use blockferry_proto as proto;
use prost::Message;
use uuid::Uuid;

use crate::net::Identity;

const COPIES: usize = 1000;
const ID: &str = "3f2a9c1e-0000-8000-8000-000000000001";

/// What is accepted must come back the same when it is sent on.
#[track_caller]
fn holds_for<M: Message + Default + Clone, T: TryFrom<M, Error: Debug> + Clone + Debug + PartialEq>(
    good: M,
    encode: impl Fn(T) -> M,
) {
    T::try_from(good.clone()).unwrap();
    let accepted: Vec<T> = damage::messages(&good, COPIES).filter_map(|copy| copy.try_into().ok()).collect();
    assert!((1..COPIES).contains(&accepted.len()), "{} copies were accepted", accepted.len());
    for value in accepted {
        assert_eq!(T::try_from(encode(value.clone())).unwrap(), value);
    }
}

#[test]
fn damaged_manifest_nodes() {
    holds_for(proto::Root { size: 1 << 30, start: 7, top: vec![1; 32] }, Root::into);
    holds_for(proto::Branch { offsets: vec![0, 9, 70], names: vec![1; 96] }, |branch: Branch| {
        (&branch).into()
    });
    holds_for(proto::Span { seal: vec![1; 32], fingerprints: vec![2; 100] }, SpanNode::into);
}

#[test]
fn damaged_spans_of_a_draft() {
    use Hint::{Borrowed, Lone, Prefix};
    use proto::announcement::DraftSpans;
    let span = |child, hints: &[Hint]| DraftSpan { child, hints: hints.into() };
    let mixed = vec![
        span(0, &[Lone, Lone, Prefix([1; 6]), Borrowed(70)]),
        span(1, &[Borrowed(71), Borrowed(u32::MAX), Borrowed(0), Prefix([2; 6]), Prefix([3; 6])]),
        span(300, &[Lone; 128]),
    ];
    for spans in [mixed, vec![span(7, &[Prefix([3; 6])])]] {
        let good = DraftSpans::of(Some(9), &spans);
        assert_eq!(good.spans(), Ok(spans));
        let accepted = Vec::from_iter(damage::messages(&good, COPIES).filter_map(|copy| copy.spans().ok()));
        assert!((1..COPIES).contains(&accepted.len()), "{} copies were accepted", accepted.len());
        accepted.into_iter().for_each(|spans| assert_eq!(DraftSpans::of(None, &spans).spans(), Ok(spans)));
    }
}

#[test]
fn damaged_orders_jobs_and_reports() {
    let order = proto::Order {
        image: ID.into(),
        stage: true,
        limit: Some(5000),
        compression: Some(3),
        effort: proto::Effort::Smallest.into(),
        requires: vec!["overlap".into()],
    };
    let receive = proto::job::Receive { transfer: ID.into(), order: Some(order.clone()) };
    let address = Some(proto::Address { url: Some("https://paris.example:7421".into()) });
    let supply = proto::job::Supply {
        transfer: ID.into(),
        attempt: 1,
        library: ID.into(),
        site: "paris".into(),
        address,
    };
    let caller = Some(proto::Library { id: ID.into(), site: "dev".into() });
    let route = proto::Route {
        caller,
        destination: Some(proto::route::Destination::Site("paris".into())),
        by_caller: false,
    };
    let progress = proto::Progress {
        status: "in-progress".into(),
        data: 9,
        missing: 5,
        patched: 3,
        arrived: 2,
        checked: 1,
    };
    let receipt = proto::Receipt {
        presence: Some(presence()),
        data: 9,
        warnings: vec!["rot".into()],
        ..Default::default()
    };
    let labels = [("zone".into(), "a".into())].into();
    holds_for(order, Order::into);
    holds_for(route, |route: Route| (&route).into());
    holds_for(proto::Job { job: Some(proto::job::Job::Receive(receive)) }, Job::into);
    holds_for(proto::Job { job: Some(proto::job::Job::Supply(supply)) }, Job::into);
    holds_for(progress, Progress::into);
    holds_for(receipt, Receipt::into);
    holds_for(proto::Capacity { labels, ..Default::default() }, Capacity::into);
}

fn presence() -> proto::Presence {
    proto::Presence { status: "available".into(), path: Some("/srv/web.img".into()), staged: false }
}

#[test]
fn damaged_images_tags_and_holdings() {
    let description =
        proto::Description { names: vec!["web.img".into()], labels: [("os".into(), "debian".into())].into() };
    let (tags, sites) = (vec!["web:stable".into()], [("paris".into(), presence())].into());
    let image = proto::Image {
        id: ID.into(),
        size: 9,
        data: 5,
        description: Some(description),
        tags,
        added: 1,
        sites,
    };
    let (tag, by) = ("web:stable".to_owned(), "ci".into());
    let moved = proto::TagMove {
        tag: tag.clone(),
        from: Some(ID.into()),
        to: ID.into(),
        by,
        at: 1,
        rollback: true,
        sites: vec!["eu-*".into()],
        origin: Some(proto::Origin { repository: "acme/web".into(), commit: "abc".into(), run: "1".into() }),
        ..Default::default()
    };
    holds_for(image, Image::into);
    holds_for(proto::Tag { name: tag, image: ID.into(), rollback: None, history: vec![moved] }, Tag::into);

    let holding = proto::Holding { image: ID.into(), state: "available".into(), path: presence().path };
    for (image, holding) in damage::messages(&holding, COPIES).flat_map(<(ImageId, Holding)>::try_from) {
        assert_eq!(proto::Holding::from((image, &holding)).try_into(), Ok((image, holding)));
    }
    let failure = proto::Failure { kind: "denied".into(), message: "no such transfer".into() };
    for failure in damage::messages(&failure, COPIES).map(Failure::from) {
        assert!(!failure.message.contains(drives_terminal), "{failure:?}");
    }
}

fn runs(runs: &[(u64, u64, u128, u64)]) -> Runs {
    let run = |&(at, blocks, image, from)| {
        let from = Place { file: ImageId(Uuid::from_u128(image)), position: Position(from) };
        Run::new(Position(at).extent(blocks), from)
    };
    runs.iter().map(run).collect()
}

#[test]
fn damaged_runs_never_overlap_or_pass_the_largest_image() {
    let good = proto::Runs::all_of(&runs(&[(0, 4, 1, 9), (4, 2, 2, 0), (9, 300, 1, 70)])).next().unwrap();
    for message in damage::messages(&good, COPIES) {
        let mut runs = Runs::default();
        if message.append_to(&mut runs).and_then(|()| message.append_to(&mut runs)).is_ok() {
            let extents: Vec<_> = runs.iter().map(Run::extent).collect();
            assert!(extents.is_sorted_by(|one, next| one.end() <= next.start) && runs.end().0 <= MAX_BLOCKS);
        }
    }
}

fn plan() -> Plan {
    let span = |at, blocks| Span { extent: Position(at).extent(blocks), mark: Mark::Seal(Seal([7; 32])) };
    let source = Source {
        library: LibraryId(Uuid::nil()),
        site: "dev".parse().unwrap(),
        address: None,
        holds_image: true,
        sends: runs(&[(4, 4, 1, 4), (20, 2, 1, 20)]),
        references: runs(&[(0, 3, 1, 1), (3, 2, 2, 0)]),
        dropped: runs(&[(0, 5, 2, 50)]),
    };
    Plan {
        image: ImageId(Uuid::from_u128(1)),
        size: bytes_in(26) - 100,
        checksum: Checksum::default(),
        description: Description::default(),
        site: "paris".parse().unwrap(),
        attempt: 1,
        spans: vec![span(0, 8), span(20, 6)],
        reused: runs(&[(0, 4, 2, 10)]),
        arriving: runs(&[(4, 4, 1, 4), (20, 2, 1, 20), (22, 4, 1, 4)]),
        sources: vec![source],
    }
}

fn read_plan(parts: Vec<proto::PlanPart>) -> Result<Plan> {
    let mut parts = parts.into_iter();
    let mut plan = parts.next().unwrap().begin()?;
    parts.try_for_each(|part| part.append_to(&mut plan))?;
    plan.check()?;
    Ok(plan)
}

#[test]
fn a_damaged_plan_that_passes_still_writes_each_block_of_its_spans_once_and_no_other() {
    let tally = |extents: Vec<Extent>| {
        let mut counts = BTreeMap::<u64, u32>::new();
        let blocks = extents.into_iter().flat_map(|extent| extent.start.0..extent.end().0);
        blocks.for_each(|block| *counts.entry(block).or_default() += 1);
        counts
    };
    let (good, mut refused): (Vec<_>, _) = (proto::PlanPart::all_of(&plan()).collect(), 0);
    assert_eq!(read_plan(good.clone()), Ok(plan()));
    for (index, part) in good.iter().enumerate() {
        for damaged in damage::messages(part, COPIES) {
            let mut parts = good.clone();
            parts[index] = damaged;
            let Ok(plan) = read_plan(parts) else {
                refused += 1;
                continue;
            };
            let written = tally(plan.reused.iter().chain(plan.arriving.iter()).map(Run::extent).collect());
            assert_eq!(written, tally(plan.spans.iter().map(|span| span.extent).collect()));
            assert!(written.iter().all(|(&block, &count)| block < blocks_in(plan.size) && count == 1));
            assert!(plan.missing_bytes() <= plan.data());
            plan.sources.iter().for_each(|source| drop(plan.local_references(source)));
        }
    }
    assert!(refused > COPIES);
}

#[track_caller]
fn reads_back<T: FromStr<Err: Debug> + ToString + Debug + PartialEq>(good: &str) {
    good.parse::<T>().unwrap();
    for value in damage::texts(good, COPIES).flat_map(|text| text.parse::<T>()) {
        assert!(!value.to_string().contains(drives_terminal), "{value:?}");
        assert_eq!(value.to_string().parse::<T>().unwrap(), value);
    }
}

#[test]
fn damaged_identities_addresses_names_and_numbers() {
    reads_back::<Identity>("blockferry:ci?v=1&role=publisher&issued=1&expires=2&tags=web:*,db&sites=staging");
    reads_back::<Url>("https://paris.example:7421");
    reads_back::<Url>("[::1]:7420");
    reads_back::<SiteName>("paris-2");
    reads_back::<TagName>("web:1.2+b3");
    reads_back::<ImageName>("disque d'été.img");
    reads_back::<ImageId>(ID);
    assert!(
        damage::texts("1.5Mbit/s", COPIES).flat_map(|text| text.parse()).all(|Rate(rate)| rate.get() >= 1000)
    );
    assert!(
        damage::texts("19", COPIES)
            .flat_map(|text| text.parse())
            .all(|Level(level)| (0..20).contains(&level))
    );
}
