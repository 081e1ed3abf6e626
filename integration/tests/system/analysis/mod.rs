//! What the tracker tells of its library, held against what the files themselves say.

mod forecast;
mod naive;
mod overlays;
mod page;
mod placement;
mod similarity;

use serde_json::Value;

#[track_caller]
fn list(value: &Value) -> &[Value] {
    value.as_array().unwrap_or_else(|| panic!("{value} is no list"))
}

#[track_caller]
fn assert_near(share: &Value, expected: f64) {
    assert!(share.as_f64().is_some_and(|share| (share - expected).abs() < 1e-9), "{share} is not {expected}");
}
