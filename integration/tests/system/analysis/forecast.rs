//! `tracker forecast`, and the scenarios that the manual shows.

use std::{fs, path::Path};

use blockferry_integration::args;
use blockferry_model::failure::Kind;

use super::{assert_near, list, naive::family};
use crate::lab;

#[test]
fn availability_rises_along_each_shipped_sweep_as_its_plot_shows() {
    let lab = lab();
    for name in ["sharing", "phases", "transfers"] {
        let shipped = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/scenarios").join(name);
        let forecast = lab
            .tracker_command(args!["forecast", shipped.with_extension("toml"), "--plot", "plot.svg"])
            .json();
        for method in ["published", "exact", "simulated"] {
            let means: Vec<_> =
                list(&forecast["cases"]).iter().map(|case| case["mean"][method].as_f64().unwrap()).collect();
            assert!(means.len() >= 5 && means.is_sorted_by(|a, b| a < b), "{name}, {method}: {means:?}");
        }
        let [made, shown] = [lab.path("plot.svg"), shipped.with_extension("svg")]
            .map(|plot| fs::read_to_string(plot).unwrap());
        assert_eq!(made, shown, "plot {name}.toml again");
    }
}

#[test]
fn a_forecast_of_live_images_follows_from_their_files() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    let scenario = "[[phase]]\ntransfers = 1\npopularity = { base = 3, rebuilt = 1 }\n[[phase]]\ntransfers = 1\npopularity = { patched = 1 }";
    fs::write(lab.path("next.toml"), scenario).unwrap();

    let [base, patched, rebuilt] = [0, 1, 3].map(|index| disks[index].distinct());
    let share = |sent| patched.intersection(sent).count() as f64 / patched.len() as f64;
    let phases = &dev.tracker(["forecast", "next.toml"]).json()["cases"][0]["phases"];
    assert_near(&phases[0]["mean"]["exact"], 0.0);
    assert_near(&phases[1]["mean"]["exact"], 0.75 * share(&base) + 0.25 * share(&rebuilt));
    assert_near(&phases[1]["images"]["patched"]["simulated"], 1.0);

    let all = dev.tracker(["forecast", "--runs", "100"]).json();
    assert_near(&all["cases"][0]["phases"][0]["images"]["stranger"]["exact"], 1.0 - (5.0_f64 / 6.0).powi(10));
    fs::write(lab.path("next.toml"), scenario.replace("rebuilt", "rebuild")).unwrap();
    dev.tracker(["forecast", "next.toml"]).fails(Kind::NotFound).saying("next.toml").saying("rebuild");
    dev.tracker(["forecast", "--runs", "4000000000"]).fails(Kind::Usage).saying("too long");
}
