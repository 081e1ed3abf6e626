//! `tracker forecast`.

use std::path::PathBuf;

use blockferry_common::cli::table;
use blockferry_host::{durable, task::blocking};
use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::printable,
};
use blockferry_proto::{
    self as proto, GetForecastRequest,
    forecast::{Case, Estimate, Phase},
    status::Call,
};
use serde_json::{Value, json};

use crate::{
    analysis::{
        forecast::{self, CONFIDENCE, Plot, Scenario},
        overlap::percent,
    },
    cli::{session::Session, unused::WAYS_TO_A_TRACKER},
};

/// The table of images has this many rows at most.
const IMAGES: usize = 25;

/// Predict how much of future pushes production will already hold
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker forecast\n  tracker forecast next-year.toml --plot next-year.svg"
)]
pub(in crate::cli) struct Forecast {
    /// A TOML file with the phases and popularities. One with clusters of its own needs no tracker [default: ten
    /// transfers, of any of the library's images alike]
    scenario: Option<PathBuf>,

    /// The simulation's seed, in place of the scenario's
    #[arg(long, value_name = "N")]
    seed: Option<u64>,

    /// How often to simulate it, in place of the scenario's number
    #[arg(long, value_name = "N")]
    runs: Option<u32>,

    /// Also plot it, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

impl Forecast {
    pub(in crate::cli) async fn run(self, session: &Session) -> Result<()> {
        if let Some(plot) = self
            .plot
            .as_ref()
            .filter(|plot| plot.extension().is_none_or(|kind| !kind.eq_ignore_ascii_case("svg")))
        {
            return Err(
                Kind::Usage.because(format!("a plot is SVG, so {} should end in .svg", plot.display()))
            );
        }
        let text = self.scenario.as_deref().map(forecast::read).transpose()?;
        let forecast =
            self.compute(text, session).await.map_err(|failure: Failure| match &self.scenario {
                Some(path) if matches!(failure.kind, Kind::Usage | Kind::NotFound) => {
                    failure.during(path.display())
                }
                _ => failure,
            })?;
        if let Some(path) = &self.plot {
            durable::write("forecast.plot", path, format!("{}\n", Plot::of(&forecast)).as_bytes(), 0o666)?;
        }
        session.output.print(&document(&forecast), &report(&forecast))
    }

    async fn compute(&self, text: Option<String>, session: &Session) -> Result<proto::Forecast> {
        let scenario = Scenario::parse(text.as_deref())?.overridden(self.seed, self.runs);
        if let Some(cast) = scenario.own_cast() {
            session.warn_unused(WAYS_TO_A_TRACKER, "the scenario has clusters of its own");
            return blocking(move || forecast::forecast(&scenario, &cast)).await;
        }
        let request = GetForecastRequest { scenario: text, seed: self.seed, runs: self.runs };
        session.tracker().await?.analysis().get_forecast(request).reply().await
    }
}

fn document(forecast: &proto::Forecast) -> Value {
    let estimate = |&Estimate { published, exact, simulated, standard_error }: &Estimate| {
        let interval =
            [-CONFIDENCE, CONFIDENCE].map(|errors| (simulated + errors * standard_error).clamp(0.0, 1.0));
        json!({"published": published, "exact": exact, "simulated": simulated, "standard_error": standard_error, "interval": interval})
    };
    let phase = |phase: &Phase| {
        let images: Value = forecast.images.iter().zip(phase.images.iter().map(estimate)).collect();
        json!({"mean": phase.mean.as_ref().map(estimate), "transfers": phase.transfers.iter().map(estimate).collect::<Value>(), "images": images})
    };
    let case = |case: &Case| json!({"value": case.value, "mean": case.mean.as_ref().map(estimate), "phases": case.phases.iter().map(phase).collect::<Value>()});
    let cases: Value = forecast.cases.iter().map(case).collect();
    json!({"title": forecast.title, "sweep": forecast.sweep, "seed": forecast.seed, "runs": forecast.runs, "cases": cases})
}

fn report(forecast: &proto::Forecast) -> String {
    let mut text =
        forecast.title.as_deref().map(|title| format!("{}\n\n", printable(title))).unwrap_or_default();
    text += "The share of a push that production already holds:\n\n";
    if let Some(sweep) = &forecast.sweep {
        text += &estimates(
            &sweep.to_uppercase(),
            forecast.cases.iter().map(|case| (case.value().to_string(), case.mean)),
        );
    } else if let Some(case) = forecast.cases.first() {
        let phases = case.phases.iter().zip(1..).map(|(phase, number)| (format!("{number}"), phase.mean));
        text += &estimates("PHASE", phases.chain((case.phases.len() > 1).then(|| ("all".into(), case.mean))));
        let last = case.phases.last().into_iter().flat_map(|phase| phase.images.iter().copied().map(Some));
        text += "The share of each image that it holds in the end:\n\n";
        text += &estimates("IMAGE", forecast.images.iter().cloned().zip(last).take(IMAGES));
        if forecast.images.len() > IMAGES {
            text += &format!("These are {IMAGES} of {} images; --json gives all.\n", forecast.images.len());
        }
    }
    text + &format!(
        "Simulated {} times from seed {}; ± is the 95% confidence interval.",
        forecast.runs, forecast.seed
    )
}

fn estimates(heading: &str, rows: impl Iterator<Item = (String, Option<Estimate>)>) -> String {
    let row = |(label, estimate): (String, Option<Estimate>)| {
        let Estimate { published, exact, simulated, standard_error } = estimate.unwrap_or_default();
        let simulated = format!("{} ± {:.2}", percent(Some(simulated)), 100.0 * CONFIDENCE * standard_error);
        vec![label, percent(Some(published)), percent(Some(exact)), simulated]
    };
    table(&[heading, ">PUBLISHED", ">EXACT", ">SIMULATED"], rows.map(row)) + "\n\n"
}
