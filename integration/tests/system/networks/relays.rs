//! Two ends that can only dial out meet at a third site.

use blockferry_integration::{MIB, Port, Relay, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use crate::{
    access::Realm,
    fleet::{Fleet, agent, bytes, files_in},
};

const NAT: [&str; 2] = ["--advertise", "none"];

#[test]
fn the_trackers_site_relays_a_patch_and_keeps_nothing() {
    let (fleet, nowhere) = (Fleet::new(), Port::reserve());
    let (home, branch, promoter) = (fleet.site("home"), fleet.site("branch"), fleet.site("promoter"));
    let _daemons =
        [home.daemon().args(["--advertise", &nowhere.url()]).start(), branch.daemon().args(NAT).start()];
    let old = disk::noise(1, 2 * MIB);
    let new = disk::edited(1, &old);
    for (name, content) in [("old", &old), ("new", &new)] {
        home.add(&fleet.lab.disk(name, content));
    }
    disk::assert_holds(&delivered(&agent(&promoter, "push old --to branch").json(), "branch"), &old);
    let pushed = agent(&promoter, "push new --to branch --effort smallest").json();
    disk::assert_holds(&delivered(&pushed, "branch"), &new);
    assert!(bytes(&pushed, "wire") < bytes(&pushed, "missing") / 4, "{pushed}");
    disk::assert_holds(&delivered(&agent(&fleet.dev, "pull old").json(), "dev"), &old);

    let source = fleet.lab.disk("built", &disk::noise(2, MIB));
    let pushed = agent(&fleet.dev, "push built --to branch").json();
    disk::assert_same(&source, &delivered(&pushed, "branch"));
    assert!((MIB..MIB + 100_000).contains(&bytes(&pushed, "wire")), "{pushed}");
    assert_eq!(
        ["images", "clusters", "incoming"].map(|folder| files_in(&fleet.production, folder).len()),
        [0; 3]
    );
}

#[test]
fn any_site_that_both_reach_relays_with_tls_and_through_a_cut() {
    let (realm, nowhere) = (Realm::serving(&["--no-site"]), Port::reserve());
    let (ci, _branch) =
        (realm.member("ci", "publisher"), realm.member("branch", "fetcher").daemon().args(NAT).start());
    let source = realm.lab.disk("web.img", &disk::noise(1, 6 * MIB));
    agent(&ci, "push web.img --to branch").fails(Kind::Unreachable).saying("agent serve --advertise");

    let _unreachable = realm.member("attic", "site").daemon().args(["--advertise", &nowhere.url()]).start();
    let hub = realm.member("hub", "site").daemon();
    let line = Relay::new(hub.address(), Default::default());
    let _hub = hub.args(["--advertise", &line.url()]).start();
    line.cut_after(3 * MIB as u64);
    disk::assert_same(&source, &delivered(&agent(&ci, "push web.img --to branch").json(), "branch"));
    assert!(!line.is_armed());

    realm.lab.disk("slow", &disk::noise(2, 8 * MIB));
    let (before, mut slow) =
        (line.traffic().total(), agent(&ci, "push slow --to branch --limit 20kB").spawn());
    wait_until("blocks to flow", || line.traffic().total() > before + 60_000);
    realm.operator(&["revoke", "ci"]).succeeds();
    slow.wait().failed(Kind::Denied).saying("revoked");
}
