//! The commands that show what the library knows.

mod evolution;
mod forecast;
mod matrix;
mod place;
mod roster;
mod tree;

pub(super) use self::{evolution::Evolution, forecast::Forecast, matrix::Matrix, place::Place, tree::Tree};
