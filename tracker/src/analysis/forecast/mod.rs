//! Predicts how much of future pushes production will already hold, by two formulas and a simulation.

mod formula;
mod model;
mod plot;
mod scenario;
mod simulation;
mod text;
mod values;

use blockferry_model::failure::{Kind, Result};
use blockferry_proto::{Forecast, forecast};

use self::{formula::Formula, model::Model};
pub(crate) use self::{
    model::Cluster,
    plot::Plot,
    scenario::{Cast, Scenario},
    text::read,
};

/// Standard errors on either side of a mean that make its 95% confidence interval.
pub(crate) const CONFIDENCE: f64 = 1.96;

/// With fewer, the normal approximation behind that interval is poor.
const FEWEST_RUNS: u64 = 100;
const USUAL_RUNS: u64 = 10_000;
/// Steps of simulation. Unless the runs are given, there are as many as take about a second.
const USUAL_WORK: u64 = 300_000_000;
/// No request can keep the tracker busy for much more than a minute.
const MOST_WORK: u64 = 60 * USUAL_WORK;

pub(crate) fn forecast(scenario: &Scenario, cast: &Cast) -> Result<Forecast> {
    let too_long = || {
        Kind::Usage.because(
            "this would take too long to simulate; use fewer runs, transfers, phases or sweep values",
        )
    };
    let add = |sum: u64, model: Model| {
        Some(sum + simulation::cost(&model)).filter(|sum| sum * FEWEST_RUNS <= MOST_WORK)
    };
    let cost = scenario.models(cast)?.try_fold(0, add).ok_or_else(too_long)?;
    let runs = scenario.runs.unwrap_or((USUAL_WORK / cost).clamp(FEWEST_RUNS, USUAL_RUNS) as u32);
    if u64::from(runs) < FEWEST_RUNS {
        return Err(Kind::Usage.because(format!("a confidence interval needs at least {FEWEST_RUNS} runs")));
    }
    if cost * u64::from(runs) > MOST_WORK {
        return Err(too_long());
    }
    let (seed, sweep) = (scenario.seed.unwrap_or(1), scenario.sweep.as_ref());
    let cases = scenario.models(cast)?.enumerate();
    Ok(Forecast {
        title: scenario.title.clone(),
        sweep: sweep.map(|sweep| sweep.label.clone()),
        images: cast.labels.clone(),
        cases: cases
            .map(|(index, model)| case(&model, sweep.map(|sweep| sweep.values[index]), runs, seed))
            .collect(),
        seed,
        runs,
    })
}

fn case(model: &Model, value: Option<f64>, runs: u32, seed: u64) -> forecast::Case {
    let [published, exact] = [Formula::Published, Formula::Exact].map(|formula| formula.predict(model));
    let mut formulas = published.figures().zip(exact.figures());
    let all = simulation::simulate(model, runs, seed).map(|sample| {
        let (&published, &exact) = formulas.next().expect("outlooks of one model have the same figures");
        forecast::Estimate { published, exact, simulated: sample.mean, standard_error: sample.standard_error }
    });
    let mut transfers = all.transfers.into_iter();
    let phases =
        model.phases.iter().zip(all.phases).zip(all.images).map(|((phase, mean), images)| forecast::Phase {
            transfers: transfers.by_ref().take(phase.transfers as usize).collect(),
            mean: Some(mean),
            images,
        });
    forecast::Case { value, phases: phases.collect(), mean: Some(all.overall) }
}
