//! Plots a forecast as SVG: against the sweep if there is one, and otherwise transfer by transfer.

use askama::Template;
use blockferry_model::names::printable;
use blockferry_proto::{Forecast, forecast::Estimate};

use super::CONFIDENCE;

/// The edges of the plotting area. The template draws the axes there.
const LEFT: f64 = 70.0;
const RIGHT: f64 = 690.0;
const TOP: f64 = 80.0;
const BOTTOM: f64 = 350.0;
/// More error bars or labels than these would run into each other.
const MOST_SAMPLES: usize = 40;
const TICK_GAP: f64 = 40.0;

#[derive(Template)]
#[template(path = "plot.svg", escape = "html")]
pub(crate) struct Plot {
    title: String,
    axis: String,
    /// Where each label goes, and what it says.
    across: Vec<(f64, f64)>,
    up: Vec<(f64, u32)>,
    published: String,
    exact: String,
    /// Each mean's x and y, and the ends of its interval.
    samples: Vec<(f64, f64, f64, f64)>,
}

impl Plot {
    pub(crate) fn of(forecast: &Forecast) -> Self {
        let cases = forecast.cases.iter();
        let mut points: Vec<(f64, Estimate)> = match forecast.sweep {
            Some(_) => cases.map(|case| (case.value(), case.mean.unwrap_or_default())).collect(),
            None => (1..)
                .map(f64::from)
                .zip(cases.flat_map(|case| &case.phases).flat_map(|phase| phase.transfers.clone()))
                .collect(),
        };
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        let [first, last] = [points.first(), points.last()].map(|point| point.map_or(0.0, |point| point.0));
        let rounded = |at: f64| (at * 10.0).round() / 10.0;
        let x = |value: f64| {
            rounded(LEFT + (RIGHT - LEFT) * if last > first { (value - first) / (last - first) } else { 0.5 })
        };
        let y = |share: f64| rounded(BOTTOM - (BOTTOM - TOP) * share.clamp(0.0, 1.0));
        let line = |share: fn(&Estimate) -> f64| {
            let corners: Vec<_> = points
                .iter()
                .map(|(value, estimate)| format!("{},{}", x(*value), y(share(estimate))))
                .collect();
            corners.join(" ")
        };
        let sample = |&(value, Estimate { simulated, standard_error, .. }): &(f64, Estimate)| {
            let margin = CONFIDENCE * standard_error;
            (x(value), y(simulated), y(simulated - margin), y(simulated + margin))
        };
        let mut across: Vec<_> = points.iter().map(|&(value, _)| (x(value), value)).collect();
        across.dedup_by(|next, kept| next.0 - kept.0 < TICK_GAP);
        Self {
            title: printable(forecast.title.as_deref().unwrap_or("Forecast")),
            axis: printable(forecast.sweep.as_deref().unwrap_or("transfer")),
            across,
            up: (0..=100).step_by(20).map(|percent| (y(f64::from(percent) / 100.0), percent)).collect(),
            published: line(|estimate| estimate.published),
            exact: line(|estimate| estimate.exact),
            samples: points.iter().step_by(points.len().div_ceil(MOST_SAMPLES).max(1)).map(sample).collect(),
        }
    }
}
