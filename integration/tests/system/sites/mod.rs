//! A library across many sites.

mod daemons;
mod output;
mod sources;
mod staging;
mod stores;
