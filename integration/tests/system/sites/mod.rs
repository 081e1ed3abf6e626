//! A library across many sites.

mod daemons;
mod forms;
mod output;
mod sources;
mod staging;
mod stores;
