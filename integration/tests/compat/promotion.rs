//! Tags, and images that go from site to site.

use blockferry_integration::{MIB, args, delivered, disk};
use blockferry_model::failure::Kind;

use crate::mix::{CURRENT, in_every_mix};

#[test]
fn every_site_follows_a_tag_forward_and_back() {
    let contents = [1, 2].map(|seed| disk::text(seed, MIB / 4));
    in_every_mix(|fleet| {
        let dev = fleet.runner("dev");
        let assert_tagged = |content: &[u8]| {
            for site in [&fleet.production, &fleet.paris, &dev] {
                disk::assert_holds(&site.library().join("tags/web:stable"), content);
            }
        };
        let push = |name: &str, content| {
            dev.agent(args!["push", fleet.disk(name, content), "--to", "production", "--to", "paris"])
        };
        let first = push("web-1", &contents[0]).args(["--tag", "web:stable"]).json();
        let second = push("web-2", &contents[1]).json();
        assert_tagged(&contents[0]);

        dev.agent(["tag", "web:stable", "web-2", "--expect", "web-1"]).succeeds();
        assert_tagged(&contents[1]);
        dev.agent(["tag", "web:stable", "--rollback"]).succeeds();
        assert_tagged(&contents[0]);

        let history = dev.tracker(["history", "web:stable"]).json();
        let moves = history["history"].as_array().unwrap().iter();
        assert_eq!(
            Vec::from_iter(moves.map(|row| (&row["image"], row["rollback"] == true))),
            [(&first["image"], false), (&second["image"], false), (&first["image"], true)]
        );
    });
}

#[test]
fn a_runner_that_holds_nothing_promotes_an_image_from_site_to_site() {
    in_every_mix(|fleet| {
        let (tokyo, _daemon) = fleet.behind_nat("tokyo");
        let mut content = disk::text(1, MIB);
        let routes = [
            (&fleet.paris, "production"),
            (&fleet.production, "paris"),
            (&tokyo, "production"),
            (&fleet.production, "tokyo"),
        ];
        for (seed, (from, to)) in (0..).zip(routes) {
            content = disk::edited(seed, &content);
            let (name, tag) = (format!("web-{seed}"), format!("web:{to}"));
            from.add(&fleet.disk(&name, &content));
            let promoted = fleet.runner("promoter").agent(["push", &name, "--to", to, "--tag", &tag]).json();
            let file = delivered(&promoted, to);
            disk::assert_holds(&file, &content);
            disk::assert_holds(&file.ancestors().nth(2).unwrap().join("tags").join(tag), &content);
        }
    });
}

#[test]
fn a_site_behind_nat_gets_a_relay_where_it_and_the_tracker_are_current_and_advice_elsewhere() {
    in_every_mix(|fleet| {
        let (_tokyo, dev) = (fleet.behind_nat("tokyo"), fleet.runner("dev"));
        let file = fleet.disk("web", &disk::text(1, MIB));
        let push = dev.agent(args!["push", file, "--to", "tokyo"]);
        if [fleet.versions.tracker, fleet.versions.site] != [CURRENT; 2] {
            push.fails(Kind::Unreachable).saying("--stage --to production");
            dev.agent(["push", "web", "--stage"]).succeeds();
        }
        disk::assert_same(&file, &delivered(&push.json(), "tokyo"));
    });
}

#[test]
fn a_rollout_takes_in_sites_of_any_release_and_an_earlier_tracker_moves_nothing() {
    let contents = [1, 2].map(|seed| disk::text(seed, MIB / 4));
    in_every_mix(|fleet| {
        if fleet.versions.runner != CURRENT {
            return;
        }
        let (dev, link) = (fleet.runner("dev"), fleet.paris.library().join("tags/web:stable"));
        dev.agent(args!["push", fleet.disk("web-1", &contents[0]), "--to", "paris", "--tag", "web:stable"])
            .succeeds();
        dev.add(&fleet.disk("web-2", &contents[1]));
        let rollout =
            dev.agent(["rollout", "web:stable", "web-2", "--wave", "production", "--wave", "paris"]);
        if fleet.versions.tracker != CURRENT {
            for command in [
                rollout,
                dev.agent(["tag", "web:stable", "web-2", "--at", "production"]),
                dev.agent(["verify", "--at", "paris"]),
            ] {
                command.fails(Kind::Other).saying("lacks the feature fleet");
            }
            if fleet.versions.site == CURRENT {
                fleet
                    .runner("oslo")
                    .daemon()
                    .args(["--follow", "web:stable"])
                    .program()
                    .fails(Kind::Other)
                    .saying("--follow");
            }
            return disk::assert_holds(&link, &contents[0]);
        }
        rollout.succeeds();
        disk::assert_holds(&link, &contents[1]);
        dev.agent(["rollout", "web:stable", "--undo"]).succeeds();
        disk::assert_holds(&link, &contents[0]);
        assert_eq!(
            dev.agent(["verify", "--at", "paris"]).run().status.success(),
            fleet.versions.site == CURRENT
        );
    });
}
