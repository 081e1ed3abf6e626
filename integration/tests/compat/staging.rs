//! Images that a site can build, and has not.

use blockferry_integration::{BLOCK, Site, args, delivered, disk};
use serde_json::json;

use crate::mix::in_every_mix;

#[track_caller]
fn assert_streams(site: &Site, image: &str, expected: &[u8]) {
    let streamed = site.agent(["reconstitute", image, "--output", "-"]).succeeds().stdout;
    assert!(streamed == expected, "{image} was built wrong");
}

#[test]
fn a_staged_image_supplies_others_and_is_built() {
    let content = disk::blocks((500..550).chain(1..300).chain([0; 40]).chain(500..550));
    let staged = json!({"status": "reconstitutable", "staged": true});
    in_every_mix(|fleet| {
        let dev = fleet.runner("dev");
        let (base, next) = (fleet.disk("web-1", &disk::blocks(1..300)), fleet.disk("web-2", &content));
        for (name, site) in fleet.served().into_iter().rev() {
            dev.agent(args!["push", base, "--to", name]).succeeds();
            let pushed = dev.agent(args!["push", next, "--to", name, "--stage"]).json();
            assert_eq!((&pushed["sites"][name], &pushed["bytes"]["missing"]), (&staged, &json!(50 * BLOCK)));
            assert_streams(site, "web-2", &content);

            let puller = format!("after-{name}");
            let pulled = fleet.runner(&puller).agent(["pull", "web-2", "--stage"]).json();
            assert_eq!(pulled["sites"][&puller], staged);
            assert_streams(&fleet.runner(&puller), "web-2", &content);
        }
        for (name, site) in fleet.served() {
            disk::assert_holds(&delivered(&site.agent(["reconstitute", "web-2"]).json(), name), &content);
        }
    });
}

/// The site has no manifest of it, and must take one from the plan. The first release's plans name no spans.
#[test]
fn an_image_that_is_reconstitutable_by_chance_is_written_out_and_built() {
    let content = [disk::blocks((20..240).chain([0, 0]).chain(1010..1230)), vec![0; 700]].concat();
    in_every_mix(|fleet| {
        let dev = fleet.runner("dev");
        let combo = dev.add(&fleet.disk("combo", &content));
        let parts = [("web", 1..250), ("db", 1000..1250)]
            .map(|(name, labels)| fleet.disk(name, &disk::blocks(labels)));
        for (name, site) in fleet.served() {
            for part in &parts {
                dev.agent(args!["push", part, "--to", name]).succeeds();
            }
            assert_eq!(dev.status(&combo, name), "reconstitutable");
            let output = fleet.path(&format!("{name}.img"));
            site.agent(args!["reconstitute", combo, "--output", output]).succeeds();
            disk::assert_holds(&output, &content);
            assert_streams(site, &combo, &content);
            disk::assert_holds(&delivered(&site.agent(["reconstitute", &combo]).json(), name), &content);
        }
    });
}
