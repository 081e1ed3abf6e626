//! Requests that break the rules are refused, and cost the others nothing.

use std::{io::Write, net::TcpStream};

use blockferry_damage as damage;
use blockferry_integration::{MIB, args, delivered, disk, wait_until};
use blockferry_model::manifest;
use blockferry_proto::{
    announcement::{Branches, Close, Opening, Spans, Step},
    *,
};
use futures::stream;
use prost::Message;
use tonic::{Code, Status};

use super::{Client, Realm, library_id, new_id, new_library};
use crate::lab;

const TIB: u64 = 1 << 40;

/// Announces an image whose one span of four blocks lies, on each level, at each of the offsets.
fn announcement(size: u64, levels: &[Vec<u64>]) -> Vec<Announcement> {
    let span = Span { seal: vec![1; 32], fingerprints: disk::noise(1, 80) };
    let mut name = manifest::SpanNode::try_from(span.clone()).unwrap().name();
    let mut steps = vec![Step::Spans(Spans { spans: vec![span] })];
    for offsets in levels {
        let branch = manifest::Branch {
            children: offsets.iter().map(|&offset| manifest::Child { offset, name }).collect(),
        };
        name = branch.name();
        steps.extend([Step::Branches(Branches { branches: vec![(&branch).into()] }), Step::Store(1)]);
    }
    let root = manifest::Root { size, top: Some(manifest::Child { offset: 0, name }) };
    let holding = Holding { image: root.image().to_string(), state: "staged".into(), path: None };
    let (library, root) = (new_library("ci"), Some(root.into()));
    steps.insert(0, Step::Opening(Opening { library, holding: Some(holding), description: None, root }));
    steps
        .into_iter()
        .chain([Step::Close(Close {})])
        .map(|step| Announcement { step: Some(step), draft_for: None })
        .collect()
}

fn announce(client: &Client, steps: Vec<Announcement>) -> Result<Vec<AnnounceReply>, Status> {
    client.start("Tracker/Announce", stream::iter(steps))?.read_all()
}

fn opening(steps: &mut [Announcement]) -> &mut Opening {
    let Some(Step::Opening(opening)) = &mut steps[0].step else { panic!("it has no opening") };
    opening
}

#[test]
fn an_image_may_be_256_tib_and_a_manifest_past_any_limit_is_refused_in_little_memory() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let client = Client::plain(tracker.address());
    let largest = announcement(256 * TIB, &[vec![0, 256 * TIB / 4096 - 4]]);
    assert!(announce(&client, largest).unwrap().pop().unwrap().done);

    let before = tracker.peak_memory().unwrap();
    let wide = |level: u32| (0..128).map(|child| child * 4 * 128_u64.pow(level)).collect::<Vec<_>>();
    let cases = [
        (256 * TIB + 1, vec![vec![0]], "larger than 256 TiB"),
        (TIB, vec![vec![0, 3]], "spans overlap"),
        (TIB, vec![vec![0, 9, 4]], "spans overlap"),
        (7 * 4096, vec![vec![0, 4]], "past the end"),
        (TIB, vec![vec![0]; 15], "too deep"),
        (TIB, vec![(0..129).map(|child| child * 4).collect()], "too wide"),
        // Twenty kilobytes that stand for 268 million spans.
        (64 * TIB, (0..4).map(wide).collect(), "more than 2^26 runs"),
    ];
    for (size, levels, why) in cases {
        let status = announce(&client, announcement(size, &levels)).unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().contains(why), "{why}: {status}");
    }
    let huge = client
        .call::<()>("Tracker/GetImage", GetImageRequest { reference: "x".repeat(17 * MIB), site: None });
    assert_eq!(huge.unwrap_err().code(), Code::OutOfRange);
    assert!(tracker.peak_memory().unwrap() < before + 64 * MIB as u64);
    lab.site("dev", &tracker.url()).tracker(["check"]).succeeds();
}

#[test]
fn steps_ahead_of_an_opening_are_held_to_the_same_limits() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let client = Client::plain(tracker.address());
    let full =
        Step::Ahead(Branches { branches: vec![Branch { offsets: vec![0], names: vec![1; 32] }; 1024] });
    let cases = [
        (vec![Step::Close(Close {})], "has no opening"),
        (vec![Step::Names(vec![1; 33])], "cut short"),
        (vec![Step::Names(vec![1; 32 * 1025])], "too many nodes"),
        (vec![full.clone(); 15], "too many branches wait"),
        (vec![full.clone(), Step::StoreAhead(1025)], "more branches are to be stored"),
        (vec![full, Step::Store(1)], "more branches are to be stored"),
    ];
    for (steps, why) in cases {
        let steps =
            steps.into_iter().map(|step| Announcement { step: Some(step), draft_for: None }).collect();
        let status = announce(&client, steps).unwrap_err();
        assert!(status.code() == Code::InvalidArgument && status.message().contains(why), "{why}: {status}");
    }
}

#[test]
fn nothing_from_the_network_names_a_path_or_drives_a_terminal() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (client, dev) = (Client::plain(tracker.address()), lab.site("dev", &tracker.url()));
    let source = lab.disk("web.img", &disk::noise(1, 9000));
    let pushed = dev.agent(args!["push", source, "--name", "../../../escaped"]).json();
    let (image, library) = (pushed["image"].as_str().unwrap(), tracker.directory().join("library"));
    assert_eq!(delivered(&pushed, "production"), library.join(format!("images/{image}.img")));

    let move_tag = |tag: &str, by: &str| {
        let request = MoveTagRequest {
            tag: tag.into(),
            image: Some(image.into()),
            by: by.into(),
            ..Default::default()
        };
        client.call::<()>("Tracker/MoveTag", request)
    };
    for text in ["../../escaped", "/escaped", "..", "a\x1b[2J", "a\0"] {
        let mut steps = announcement(TIB, &[vec![0]]);
        opening(&mut steps).library = new_library(text);
        for refused in [announce(&client, steps).unwrap_err(), move_tag(text, "").unwrap_err()] {
            assert_eq!(refused.code(), Code::InvalidArgument, "{text:?}");
        }
    }
    let (clear, mut steps) = ("\x1b[2J\u{9b}2J\r", announcement(TIB, &[vec![0]]));
    opening(&mut steps).description = Some(Description { names: vec![clear.into()], ..Default::default() });
    assert_eq!(announce(&client, steps.clone()).unwrap_err().code(), Code::InvalidArgument);

    // A path and an author are free text, which is only ever shown.
    opening(&mut steps).description = None;
    let holding = opening(&mut steps).holding.as_mut().unwrap();
    (holding.state, holding.path) = ("available".into(), Some(format!("/srv/{clear}")));
    let other = holding.image.clone();
    announce(&client, steps).unwrap();
    move_tag("web", clear).unwrap();
    for command in [dev.agent(["status", &other]), dev.tracker(["history"])] {
        for shown in [command.succeeds().text(), command.args(["--json"]).succeeds().text()] {
            assert!(shown.contains("[2J") && !shown.contains(['\x1b', '\u{9b}', '\r']), "{shown:?}");
        }
    }
    assert!(!tracker.log().contains(['\x1b', '\u{9b}', '\r']));
    assert!(disk::files_under(&lab.path("")).iter().all(|file| !file.to_string_lossy().contains("escaped")));
}

#[test]
fn slow_and_broken_clients_hold_up_nobody() {
    let realm = Realm::new();
    let connect = |first: &[u8]| {
        let mut socket = TcpStream::connect(realm.tracker.address()).unwrap();
        socket.write_all(first).unwrap();
        socket
    };
    let beginnings = [&b""[..], b"\x16\x03\x01\x02", b"PRI * HTTP/2.0\r\n", &disk::noise(1, 999)];
    let _sockets: Vec<_> = beginnings.iter().cycle().take(100).map(|first| connect(first)).collect();
    let (slow, mut steps) = (realm.client("slow", "admin"), announcement(TIB, &[vec![0, 9]]));
    steps.truncate(3);
    let mut half_announced = slow.open::<()>("Tracker/Announce", steps).unwrap();
    half_announced.read().unwrap();
    let _unread = slow.start::<_, ()>("Tracker/Backup", stream::iter([()])).unwrap();
    let _deaf = slow
        .open::<()>("Tracker/Attend", vec![Heartbeat { library: new_library("deaf"), ..Default::default() }])
        .unwrap();

    let (ci, source) = (realm.member("ci", "publisher"), realm.lab.disk("web.img", &disk::noise(2, MIB)));
    disk::assert_same(&source, &delivered(&ci.push(&source), "production"));
    // A push that crawls holds up no other to the same site either.
    let crawling = realm.lab.disk("slow.img", &disk::noise(3, 4 * MIB));
    let image = ci.add(&crawling);
    let mut crawl = ci.agent(["push", &image, "--limit", "1kB"]).spawn();
    wait_until("it to begin", || ci.status(&image, "production") == "in-progress");
    // Nor does the longest forecast that a reader may ask for.
    let mut forecast = ci.tracker(["forecast", "--runs", "50000000"]).spawn();
    wait_until("it to begin", || realm.tracker.log().contains("forecasting"));
    ci.push(realm.lab.disk("next.img", &disk::edited(4, &disk::noise(2, MIB))));
    assert!(crawl.is_running() && forecast.is_running());
}

/// Any answer will do but a fault of the tracker's own, or none.
fn send_damaged<M: Message + Default + 'static>(client: &Client, method: &str, good: M) {
    for request in damage::messages(&good, 25) {
        survived(method, client.call::<()>(method, request).err());
    }
}

fn survived(method: &str, refusal: Option<Status>) {
    let answered = |status: &Status| status.metadata().get("ferry-kind").is_some_and(|kind| kind != "other");
    assert!(refusal.as_ref().is_none_or(answered), "{method}: {refusal:?}");
}

#[test]
fn damaged_requests_leave_the_tracker_serving_and_its_catalog_whole() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (client, dev) = (&Client::plain(tracker.address()), lab.site("dev", &tracker.url()));
    let images = [1, 2].map(|seed| dev.add(&lab.disk(&format!("{seed}.img"), &disk::blocks(seed..9))));
    let (image, images, library) = (&images[0], images.to_vec(), new_library("ci"));

    for (size, index) in (TIB..).step_by(1000).zip(0..4) {
        for (copy, damaged) in damage::messages(&announcement(size, &[vec![0, 9]])[index], 25).enumerate() {
            let mut steps = announcement(size + if index == 0 { 0 } else { copy as u64 }, &[vec![0, 9]]);
            steps[index] = damaged;
            survived("Announce", announce(client, steps).err());
        }
    }
    let order = Some(Order {
        image: image.clone(),
        stage: true,
        limit: Some(9000),
        compression: Some(3),
        effort: Effort::Smallest.into(),
        requires: Vec::new(),
    });
    let route = Some(Route {
        caller: library.clone(),
        destination: Some(route::Destination::ToCaller(true)),
        by_caller: false,
    });
    let deliver = DeliverRequest { order, route: route.clone() };
    let started = client.call::<DeliverEvent>("Tracker/Deliver", deliver.clone()).unwrap().unwrap();
    let Some(deliver_event::Event::Started(deliver_event::Started { transfer, .. })) = started.event else {
        panic!()
    };
    let (source, destination) = (library_id(&tracker), library.clone().unwrap().id);
    let preview =
        plan_request::Subject::Preview(plan_request::Preview { image: image.clone(), route, local: true });
    let progress =
        Progress { status: "complete".into(), data: 9, missing: 5, patched: 5, arrived: 5, checked: 1 };
    let report = Some(report_request::Report::Progress(progress));
    let holdings = vec![Holding { image: image.clone(), state: "available".into(), path: Some("/a".into()) }];
    let inventory = Some(sync_request::Inventory::Holdings(sync_request::Holdings { holdings }));
    let capacity =
        Some(Capacity { cpus: 4, memory: 1 << 30, disk: TIB, labels: [("zone".into(), "a".into())].into() });

    send_damaged(client, "Tracker/Deliver", deliver);
    send_damaged(
        client,
        "Tracker/Plan",
        PlanRequest {
            subject: Some(preview),
            unusable: images.clone(),
            lost: vec![new_id()],
            span_names: true,
        },
    );
    send_damaged(
        client,
        "Tracker/Report",
        ReportRequest { transfer: transfer.clone(), report, milliseconds: 9 },
    );
    send_damaged(
        client,
        "Tracker/CheckGrant",
        CheckGrantRequest { transfer, source, destination, caller_is_source: true, peer: None },
    );
    send_damaged(
        client,
        "Tracker/Sync",
        SyncRequest {
            library: library.clone(),
            inventory,
            tags: vec!["web".into()],
            spare_drafts: true,
            with_releases: true,
        },
    );
    send_damaged(client, "Tracker/IsLeased", IsLeasedRequest { library, image: image.clone() });
    send_damaged(
        client,
        "Tracker/GetImage",
        GetImageRequest { reference: image.clone(), site: Some("production".into()) },
    );
    send_damaged(
        client,
        "Tracker/MoveTag",
        MoveTagRequest {
            tag: "web".into(),
            image: Some(image.clone()),
            by: "ci".into(),
            ..Default::default()
        },
    );
    send_damaged(
        client,
        "Tracker/ListTags",
        ListTagsRequest { name: Some("web".into()), with_releases: true, with_deleted: true },
    );
    send_damaged(
        client,
        "Tracker/DraftRelease",
        DraftReleaseRequest {
            tag: "web".into(),
            image: Some(image.clone()),
            with_earlier: true,
            ..Default::default()
        },
    );
    send_damaged(client, "Tracker/GetReleases", GetReleasesRequest { image: image.clone() });
    let terms = Terms { name: "paris".into(), role: "site".into(), life: u64::MAX, ..Default::default() };
    send_damaged(
        client,
        "Tracker/Invite",
        InviteRequest { terms: Some(terms), secret_hash: vec![1; 32], open_for: 9 },
    );
    let holder = Some(quota::Holder::Site("paris".into()));
    send_damaged(client, "Tracker/SetQuota", Quota { holder, bytes: Some(9), ..Default::default() });
    let refusals = [("web".into(), Refusal { reason: "no".into(), firm: true })].into();
    send_damaged(
        client,
        "Tracker/Attend",
        Heartbeat {
            library: new_library("paris"),
            url: None,
            tags_revision: 1,
            capacity: capacity.clone(),
            refusals,
            report: Some(SiteReport {
                follows: vec!["web".into()],
                links: [("web".into(), image.clone())].into(),
                hooks: Vec::new(),
            }),
        },
    );
    let part = Assignment {
        tag: "db".into(),
        image: Some(NamedImage { id: image.clone(), name: None }),
        release: None,
    };
    let (waves, gate) = (
        vec![start_rollout_request::Wave { sites: vec!["prod*".into()] }],
        Gate { wait_milliseconds: u64::MAX, ..Default::default() },
    );
    send_damaged(
        client,
        "Tracker/StartRollout",
        StartRolloutRequest { parts: vec![part], waves, gate: Some(gate), ..Default::default() },
    );
    let action = Some(steer_rollout_request::Action::Approved(u32::MAX));
    send_damaged(
        client,
        "Tracker/SteerRollout",
        SteerRolloutRequest { tag: "db".into(), id: new_id(), by: "ci".into(), action },
    );
    send_damaged(
        client,
        "Tracker/MoveTagAt",
        MoveTagRequest { tag: "web".into(), at: vec!["production".into()], ..Default::default() },
    );
    let chore = Some(Chore { chore: Some(chore::Chore::Unpin(image.clone())) });
    send_damaged(client, "Tracker/AskSite", AskSiteRequest { site: "production".into(), chore });
    send_damaged(
        client,
        "Analysis/Survey",
        SurveyRequest { images: images.clone(), pairs: true, limit: Some(3) },
    );
    send_damaged(
        client,
        "Analysis/GetEvolution",
        GetEvolutionRequest { images: images.clone(), clusters: 3 },
    );
    send_damaged(
        client,
        "Analysis/GetTree",
        GetTreeRequest { images: images.clone(), by_content: true, unrelated: Some(0.5) },
    );
    send_damaged(
        client,
        "Analysis/PlanOverlays",
        PlanOverlaysRequest { images, unrelated: Some(0.5), max_depth: 2 },
    );
    send_damaged(client, "Analysis/Place", PlaceRequest { image: image.clone(), needs: capacity });

    assert!(!tracker.log().contains("panicked"));
    dev.tracker(["check"]).succeeds();
    disk::assert_same(&lab.path("2.img"), &delivered(&dev.push("2.img"), "production"));
}
