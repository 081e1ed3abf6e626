//! Exports of what an earlier release has to send.

use blockferry_integration::{Export, MIB, args, disk};

use crate::mix::{CURRENT, in_every_mix};

#[test]
fn an_image_is_exported_from_any_source_and_under_any_tracker() {
    in_every_mix(|fleet| {
        let (dev, first) = (fleet.runner("dev"), disk::noise(1, 2 * MIB));
        let files = [fleet.disk("web-1", &first), fleet.disk("web-2", &disk::edited(2, &first))];
        dev.agent(args!["push", files[0], "--to", "production", "--to", "paris"]).succeeds();
        dev.agent(args!["push", files[1]]).succeeds();
        let exporters = [
            (fleet.versions.site, &fleet.paris, "now"),
            (fleet.versions.runner, &fleet.runner("host"), "never"),
        ];
        for (_, site, fill) in exporters.into_iter().filter(|(version, ..)| *version == CURRENT) {
            Export::start(&site.agent(["nbd", "web-2", "--listen", "127.0.0.1:0", "--fill", fill]))
                .assert_is(&files[1]);
        }
    });
}
