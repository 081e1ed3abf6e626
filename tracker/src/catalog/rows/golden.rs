//! The bytes of every kind of row. If one of these tests fails, the format has changed, and needs a migration.
//!
//! Numbers are varints, text and lists begin with their length, and an option or a variant with its number.

use blockferry_damage as damage;
use blockferry_model::{
    address::Address,
    block::{Checksum, Fingerprint, Position},
    capacity::Capacity,
    delivery::{Effort, Level, Order, Progress, Receipt},
    failure::Kind,
    hello::{Features, Hello},
    holding::{Holding, LibraryName},
    ids::{ImageId, LibraryId},
    image::{Description, Presence, Status},
    manifest::{Branch, Child, NodeName, Root, Seal},
    names::Patterns,
    release::{Refusal, Release, Signature, Statement},
    runs::Run,
    tag::{Origin, TagMove},
    time::Timestamp,
};
use blockferry_planner::{
    matrix::{BlockId, Cluster, ClusterNumber, ImageNumber},
    plan::Shelf,
};
use uuid::Uuid;

use super::{form::Stored, *};

const IMAGE: ImageId = ImageId(Uuid::from_bytes([0xaa; 16]));
const LIBRARY: LibraryId = LibraryId(Uuid::from_bytes([0xbb; 16]));
const CHILD: Child = Child { offset: 7, name: NodeName([0xcc; 32]) };
const RUN: Run<BlockId> = Run { at: Position(1), blocks: 2, from: BlockId(3), repeats: true };
const TIME: Timestamp = Timestamp(300);

/// Words are bytes in hex, `aa*16` for one repeated, `'text`, or the bytes of one of the constants above.
fn bytes(text: &str) -> Vec<u8> {
    let byte = |hex| u8::from_str_radix(hex, 16).unwrap();
    let word = |word| match word {
        "IMAGE" => bytes("10 aa*16"),
        "LIBRARY" => bytes("10 bb*16"),
        "CHILD" => bytes("07 cc*32"),
        "RUN" => bytes("01 02 03 01"),
        "TIME" => bytes("ac 02"),
        _ if let Some(text) = word.strip_prefix('\'') => [&[text.len() as u8], text.as_bytes()].concat(),
        _ if let Some((hex, times)) = word.split_once('*') => vec![byte(hex); times.parse().unwrap()],
        _ => vec![byte(word)],
    };
    text.split_whitespace().flat_map(word).collect()
}

/// The value is stored as these bytes and read from them, and no damage to them makes the reading panic.
#[track_caller]
fn pinned<T: Stored>(value: T, golden: &str) {
    let golden = bytes(golden);
    assert_eq!(encode(&value), golden);
    assert_eq!(decode::<T>(&golden).map(|read| encode(&read)).as_ref(), Some(&golden));
    if !golden.is_empty() {
        assert!(damage::bytes(&golden, 1000).filter(|bytes| decode::<T>(bytes).is_none()).count() > 0);
    }
}

fn named<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

#[test]
fn the_rows_of_manifests_keep_their_bytes() {
    let summary = Summary { height: 1, reach: 2, blocks: 3, runs: 4, checksum: Checksum([0xdd; 20]) };
    let span = Body::Span { seal: Seal([0xee; 32]), layout: [RUN].into_iter().collect() };
    pinned(Node { uses: 9, summary, body: span }, "09  01 02 03 04 dd*20  00 ee*32 01 RUN");
    let branch = Body::Branch(Branch { children: vec![CHILD] });
    pinned(Node { uses: 9, summary, body: branch }, "09  01 02 03 04 dd*20  01 01 CHILD");
    let span = Body::DraftSpan { name: CHILD.name, layout: [RUN].into_iter().collect() };
    pinned(span, "02 cc*32 01 RUN");
    pinned(Body::DraftBranch(Branch { children: vec![CHILD] }), "03 01 CHILD");
    pinned(Page(vec![crate::catalog::fingerprints::stand_in([0xdd; 6])]), "01 dd*6 ff*14");
    pinned(Alike(vec![BlockId(5), BlockId(128)]), "02 05 80 01");
    pinned(Page(vec![Fingerprint([0xdd; 20])]), "01 dd*20");
    pinned(UnusedNode, "");
    pinned(UnusedBlocks, "");
    pinned(Announcement { expires: TIME }, "TIME");
}

#[test]
fn the_rows_of_images_and_the_matrix_keep_their_bytes() {
    let image = ImageRow {
        number: ImageNumber(1),
        root: Root { size: 2, top: Some(CHILD) },
        data: 3,
        checksum: Checksum([0xdd; 20]),
        description: Description { names: vec![named("web")], labels: [(named("os"), named("bsd"))].into() },
        added: TIME,
        libraries: [LIBRARY].into(),
    };
    pinned(image, "01  02 01 CHILD  03  dd*20  01 'web 01 'os 'bsd  TIME  01 LIBRARY");
    pinned(Numbered(IMAGE), "IMAGE");
    pinned(LayoutPart(vec![RUN]), "01 RUN");
    let (next_block, next_image, next_cluster) = (BlockId(2), ImageNumber(3), ClusterNumber(4));
    pinned(Counters { revision: 1, next_block, next_image, next_cluster }, "01 02 03 04");
    pinned(ClusterOfSet(ClusterNumber(4)), "04");
    pinned(IndexPage([(1..3, ClusterNumber(4)), (5..6, ClusterNumber(7))].into()), "02  01 03 04  05 06 07");

    // Roaring's portable format: a cookie, one container, its key and count less one, its offset, and its value.
    let only = |value: &str| format!("3a 30 00 00  01 00*3  00*4  10 00*3  {value} 00");
    let (images, blocks) = ([5].into(), std::iter::once((1 << 32) + 6..(1 << 32) + 7).collect());
    pinned(Cluster { images, blocks }, &format!("12 {}  1e 01 00*7 01 00*3 {}", only("05"), only("06")));
    let (basis, awaited_until) = (Some([5].into()), Some(Timestamp(2)));
    let draft = Draft { top: CHILD.name, author: LIBRARY, made: TIME, basis, awaited_until };
    pinned(
        Drafts([(IMAGE, draft)].into()),
        &format!("01 IMAGE  cc*32 LIBRARY TIME  01 12 {}  01 02", only("05")),
    );
    pinned(
        Shelf { sound: [5].into(), suspect: [6].into() },
        &format!("12 {}  12 {}", only("05"), only("06")),
    );
}

#[test]
fn the_rows_of_libraries_keep_their_bytes() {
    let name = LibraryName { id: LIBRARY, site: named("paris") };
    let runner = LibraryRow {
        name,
        owner: None,
        last_seen: TIME,
        daemon: None,
        hello: Hello::first_release(),
        refusals: Default::default(),
    };
    pinned(runner.clone(), "LIBRARY 'paris  00  TIME  00  00  00");
    let daemon = DaemonRow {
        address: Some(Address::Url(named("https://a:1"))),
        live_until: Timestamp(2),
        connection: Uuid::from_bytes([0xdd; 16]),
        tags_revision: 3,
        capacity: Some(Capacity {
            cpus: 4,
            memory: 5,
            disk: 6,
            labels: [(named("os"), named("bsd"))].into(),
        }),
    };
    pinned(
        LibraryRow {
            owner: Some(named("ops")),
            daemon: Some(daemon),
            hello: Hello::heard("0.2.0 overlap"),
            refusals: [(named("web"), Refusal { reason: "no".into(), firm: true })].into(),
            ..runner
        },
        "LIBRARY 'paris  01 'ops  TIME  01 01 01 'a:1 01  02  10 dd*16  03  01 04 05 06 01 'os 'bsd  01 '0.2.0 01 'overlap
         01 'web 'no 01",
    );
    pinned(SiteRow(LIBRARY), "LIBRARY");
    for (holding, golden) in [
        (Holding::Available { path: "/a".into() }, "00 '/a"),
        (Holding::Staged, "01"),
        (Holding::Suspect, "02"),
    ] {
        pinned(HoldingsRow([(IMAGE, holding)].into()), &format!("01 IMAGE {golden}"));
    }
}

#[test]
fn the_rows_of_transfers_keep_their_bytes() {
    let transfer = Transfer {
        order: Order {
            image: IMAGE,
            stage: true,
            limit: Some(named("1kB")),
            compression: Some(Level(3)),
            effort: Effort::Smallest,
            requires: Features::among(["overlap"]),
        },
        destination: LibraryName { id: LIBRARY, site: named("paris") },
        hosted_by_caller: false,
        address: Some(Address::Tracker),
        pushers: vec![LIBRARY],
        askers: ["ci".into()].into(),
        attempt: 2,
        sources: [LIBRARY, LibraryId(Uuid::max())].into(),
        leases: [(LIBRARY, [IMAGE].into())].into(),
        state: State::Running(Progress {
            status: Status::InProgress,
            data: 2,
            missing: 3,
            patched: 6,
            arrived: 4,
            checked: 5,
        }),
        expires: TIME,
        relays: Vec::new(),
    };
    let relay = transfer.destination.clone();
    pinned(
        Relayed { attempt: 2, source: LIBRARY, relay, address: Address::Tracker },
        "02 LIBRARY LIBRARY 'paris 00",
    );
    let unknown =
        [encode(&transfer).strip_suffix(b"overlap\x02\x06\0").unwrap(), b"unknown\x02\x06\0"].concat();
    assert!(decode::<Transfer>(&unknown).is_none());
    pinned(
        transfer,
        "IMAGE 01 01 e8 07 01 06  LIBRARY 'paris  00  01 00  01 LIBRARY  01 'ci  02  02 LIBRARY 10 ff*16
         01 LIBRARY 01 IMAGE  00 01 02 03 04 05  TIME  01 'overlap  02 06  00",
    );
    let presence = Presence { status: Status::Available, staged: false, path: Some("/a".into()) };
    let warnings = vec!["w".into()];
    let receipt =
        Receipt { presence, size: 1, data: 2, missing: 3, resumed: 4, repaired: 5, wire: 6, warnings };
    pinned(State::Done(receipt), "01  05 00 01 '/a  01 02 03 04 05 06  01 'w");
    pinned(State::Failed(Kind::NoSpace.because("full")), "02 04 'full");
    pinned(Vec::from(Status::ALL), "06  00 01 02 03 04 05");
    pinned(Vec::from_iter(Kind::all()), "09  00 01 02 03 04 05 06 07 08");
    pinned(vec![Effort::Auto, Effort::Fast, Effort::Smallest], "03  00 01 02");
    pinned(Started(1), "01");
    pinned(Savings { data: 1, reused: 2 }, "01 02");
}

#[test]
fn the_rows_of_tags_credentials_and_the_format_keep_their_bytes() {
    let sites = Patterns::try_from(vec!["eu-*".to_owned()]).unwrap();
    let reaches = vec![Reach { sites: sites.clone(), image: IMAGE, set_at: TIME, signed: Some(1) }];
    let (earlier, requests) = (vec![IMAGE], vec!["r".into()]);
    let tag = TagRow { image: IMAGE, set_at: TIME, earlier, moves: 2, requests, reaches, released: 3 };
    pinned(tag, "IMAGE TIME  01 IMAGE  02  01 'r  01 01 'eu-* IMAGE TIME 01 01  03");
    let origin = Some(Origin { repository: "r".into(), commit: "c".into(), run: "1".into() });
    let (tag, by) = (named("web"), "ci".to_owned());
    let moved =
        TagMove { tag, from: None, to: IMAGE, by, at: TIME, rollback: true, release: None, sites, origin };
    pinned(moved.clone(), "'web 00 IMAGE 'ci TIME 01  00  01 'eu-*  01 'r 'c '1");
    let statement = Statement {
        tag: moved.tag,
        number: 1,
        seal: Seal([0; 32]),
        size: 2,
        by: moved.by,
        at: TIME,
        expires: None,
    };
    let text = statement.to_string().bytes().map(|byte| format!("{byte:02x} ")).collect::<String>();
    let signatures = vec![Signature { text: "s".into(), by: "ci".into(), key: "k".into() }];
    pinned(Release { statement, signatures }, &format!("95 01 {text}  01 's 'ci 'k"));
    pinned(TagsRevision(1), "01");
    let pending = PendingMove { image: IMAGE, lapses: TIME, release: None };
    pinned(PendingMoves([((named("web"), "r".into()), pending)].into()), "01 'web 'r IMAGE TIME 00");
    let identity = "blockferry:paris?v=1&role=site&issued=1&expires=2&tags=&sites=";
    let certificate = Certificate { identity: named(identity), renewal: Some(3), origin: None };
    assert_eq!(certificate.identity.serial().to_string(), "6bf3d83f5968");
    pinned(
        Invited { certificate, by: None, closes: TIME, spent_by: Some([0xdd; 32]) },
        &format!("'{identity} 01 03 00  00  TIME  01 dd*32"),
    );
    pinned(
        Quota { bytes: Some(1), transfers: None, placed: [(LIBRARY, IMAGE)].into() },
        "01 01  00  01 LIBRARY IMAGE",
    );
    pinned(SharedAuthority { certificate: "c".into(), key: Some("k".into()) }, "'c 01 'k");
    pinned(Enrollment(TIME), "TIME");
    pinned(Revocation(TIME), "TIME");
    pinned(Format(2), "02");
    pinned(Upgrade { tables: 1, from: vec![0xff] }, "01 01 ff");
}

#[test]
fn the_rows_of_the_fleet_keep_their_bytes() {
    use blockferry_model::{
        chore::Chore,
        ids::TransferId,
        report::{Report, UnfinishedHook},
    };

    use crate::fleet::{Errand, rollout};

    let (links, hook) =
        ([(named("web"), IMAGE)], UnfinishedHook { tag: None, image: IMAGE, failure: Some("f".into()) });
    let report = Report { follows: [named("web")].into(), links: links.clone().into(), hooks: vec![hook] };
    pinned(report, "01 'web  01 'web IMAGE  01 00 IMAGE 01 'f");
    pinned(Enlisted(links.into()), "01 'web IMAGE");
    let (transfer, failure) = (Some(TransferId(LIBRARY.0)), Some(Kind::Denied.because("f")));
    let errand = Errand { transfer, source: Some(named("oslo")), failure, failures: 2, retry_at: TIME };
    pinned(Errands([(IMAGE, errand)].into()), "01 IMAGE  01 LIBRARY  01 'oslo  01 06 'f  02 TIME");
    pinned(Spreading([(IMAGE, [(named("oslo"), 3)].into())].into()), "01 IMAGE 01 'oslo 03");
    pinned(BootRow(vec![1, 7]), "02 01 07");
    pinned(JointMoves([TIME].into()), "01 TIME");
    pinned(DeletedTag { at: TIME, moves: 1, released: 2 }, "TIME 01 02");
    let library = LibraryName { id: LIBRARY, site: named("oslo") };
    pinned(
        ChoreRow { library, chore: Chore::Verify(None), outcome: None, lapses: TIME },
        "LIBRARY 'oslo  02 2a 00  00 TIME",
    );

    let before = [(named("oslo"), IMAGE)].into();
    let parts = vec![rollout::Part {
        tag: named("web"),
        image: IMAGE,
        release: None,
        before,
        before_elsewhere: None,
    }];
    let (gate, stage) =
        (rollout::Gate { check: true, wait_milliseconds: 5, approval: false }, rollout::Stage::Returning);
    let state = rollout::State {
        stage,
        since: TIME,
        wave: 1,
        moved: 2,
        revision: 3,
        moved_at: TIME,
        is_checked: true,
        is_approved: false,
        remark: "r".into(),
    };
    let (waves, by) = (vec![vec![named("oslo")]], "ci".into());
    pinned(
        rollout::Rollout {
            id: LIBRARY.0,
            parts,
            waves,
            written: vec![vec!["o*".into()]],
            gate,
            tolerance: 7,
            by,
            access: None,
            began: TIME,
            state,
        },
        "LIBRARY  01 'web IMAGE 00 01 'oslo IMAGE 00  01 01 'oslo  01 01 'o*  01 05 00  07 'ci 00 TIME  04 TIME 01 02 03 TIME 01 00 'r",
    );
}
