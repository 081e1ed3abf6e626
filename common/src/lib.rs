//! What both programs are made with: connections, the command line's manners, and metrics.

pub mod cli;
#[cfg(test)]
mod decoder_tests;
pub mod heap;
pub mod metrics;
mod name_services;
pub mod net;
