//! The corpus's pushes by these programs, beside the same by the first release's.

use blockferry_integration::{Binaries, Link, PastRelease};
use blockferry_model::units::size;

use crate::{
    bench::Bench,
    corpus,
    corpus::Case,
    deployment::{Deployment, Pushed},
    options::BaselineLink,
    releases::{FRESH_BUILD, RELEASES, SECURITY_UPDATES, UPDATE},
    report,
    report::median,
    tool::Tool,
};

const SLOW_MEGABITS: u64 = 10;

pub(crate) fn run(bench: &Bench) {
    let (release, repeats) = (PastRelease::first(), bench.options.repeats);
    let builds = [bench.binaries_of(release), bench.binaries.clone()];
    let (mut bytes, mut times) = (Vec::new(), Vec::new());
    for (case, tool, link) in trials(bench) {
        let runs = alternate(bench, &builds, &case, tool, link);
        let link = link
            .and_then(|link| link.bits_per_second)
            .map_or("loopback".into(), |rate| report::megabits(rate as f64));
        let titles = [corpus::name(&case.disk), case.held_names(), tool.title().into(), link];
        let compare = |figure: fn(&Pushed) -> f64, show: fn(f64) -> String| {
            let [then, now] = runs.each_ref().map(|runs| Vec::from_iter(runs.iter().map(figure)));
            let ratio = median(now.clone()) / median(then.clone());
            let cells = [spread(then, show), spread(now, show), report::times(ratio)];
            (ratio, [&titles[..], &cells].concat())
        };
        let (ratio, row) = compare(|pushed| pushed.wire as f64, |bytes| size(bytes as u64));
        let more = report::percent(ratio - 1.0);
        bench.check(
            ratio <= 1.02,
            format!("{}: {more} more bytes than {}", titles.join(", "), release.version),
        );
        bytes.push(row);
        times.push(compare(|pushed| pushed.elapsed.as_secs_f64(), report::seconds).1);
    }
    let method = format!(
        "Each push is made {repeats} times by each version, in turns, with a fresh tracker of that version. A cell has \
         the median, then the least and the most."
    );
    report::heading("Beside the first release", &method);
    let then = format!(">{}", release.version);
    let headings = ["push", "site holds", "sender", "link", &then, ">now", ">now / then"];
    report::captioned_table("Bytes on the wire, both ways:", &headings, bytes.into_iter());
    report::captioned_table("Time:", &headings, times.into_iter());
}

/// Every push on the main link, and the commonest on the others.
fn trials(bench: &Bench) -> Vec<(Case, Tool, Option<Link>)> {
    let (options, common) = (&bench.options, &[UPDATE, FRESH_BUILD, SECURITY_UPDATES][..]);
    let links = [
        (BaselineLink::Main, Some(options.link()), &RELEASES[..], &Tool::BY_DEFAULT[..]),
        (BaselineLink::Slow, Some(Link::new(SLOW_MEGABITS, options.delay)), common, &[Tool::Blockferry]),
        (BaselineLink::Loopback, None, common, &[Tool::Blockferry]),
    ];
    let mut trials = Vec::new();
    for (_, link, releases, tools) in links.into_iter().filter(|link| options.runs_link(link.0)) {
        for &tool in tools.iter().filter(|&&tool| options.runs_tool(tool)) {
            trials.extend(bench.cases(releases).into_iter().map(|case| (case, tool, link)));
        }
    }
    trials
}

/// The runs of each build. Each goes first in every other repeat, so that a machine that drifts favours neither.
fn alternate(
    bench: &Bench,
    builds: &[Binaries; 2],
    case: &Case,
    tool: Tool,
    link: Option<Link>,
) -> [Vec<Pushed>; 2] {
    let mut runs = [Vec::new(), Vec::new()];
    for build in (0..usize::from(bench.options.repeats)).flat_map(|repeat| [repeat % 2, 1 - repeat % 2]) {
        let mut deployment = Deployment::running(bench, builds[build].clone());
        deployment.hold(&case.held);
        let pushed = deployment.push(tool.library(), &case.disk, link, &[]);
        let (disk, time) = (corpus::name(&case.disk), report::seconds(pushed.elapsed.as_secs_f64()));
        eprintln!("{disk}: {}, {}: {}, {time}", tool.title(), ["then", "now"][build], size(pushed.wire));
        runs[build].push(pushed);
    }
    runs
}

fn spread(mut figures: Vec<f64>, show: fn(f64) -> String) -> String {
    figures.sort_by(f64::total_cmp);
    let [least, most] = [figures[0], figures[figures.len() - 1]].map(show);
    format!("{} ({least} to {most})", show(median(figures)))
}
