//! Measures the programs, and their peers, through a relay that stands for a long link.

mod baseline;
mod bench;
mod boot;
mod catalog;
mod chart;
mod comparison;
mod corpus;
mod crowd;
mod deployment;
mod depots;
mod docs;
mod formats;
mod growth;
mod links;
mod local;
mod options;
mod overlays;
mod patches;
mod peers;
mod processor;
mod reflink;
mod related;
mod releases;
mod report;
mod rollout;
mod stores;
mod tool;
mod tree;

use std::process::ExitCode;

use clap::{Parser, ValueEnum};

use crate::{
    bench::Bench,
    options::{Options, Section},
};

fn main() -> ExitCode {
    let bench = Bench::new(Options::parse());
    report::conditions(&bench);
    for section in Section::value_variants().iter().filter(|section| bench.options.runs(**section)) {
        match section {
            Section::Pushes => comparison::releases(&bench),
            Section::Patches => patches::run(&bench),
            Section::Depots => depots::run(&bench),
            Section::Rollout => rollout::run(&bench),
            Section::Forms => overlays::run(&bench),
            Section::Boot => boot::run(&bench),
            Section::Exports => boot::exports::run(&bench),
            Section::Baseline => baseline::run(&bench),
            Section::Related => related::run(&bench),
            Section::OneBlock => comparison::one_block(&bench),
            Section::Unaligned => comparison::unaligned(&bench),
            Section::Noise => links::noise(&bench),
            Section::Limit => links::limit(&bench),
            Section::Loopback => local::loopback(&bench),
            Section::Scan => local::scan(&bench),
            Section::Sparse => local::sparse(&bench),
            Section::Reflink => reflink::run(&bench),
            Section::Growth => growth::run(&bench),
            Section::Stores => stores::one_push(&bench),
            Section::Agents => stores::many_agents(&bench),
            Section::Idle => crowd::idle(&bench),
            Section::List => crowd::list(&bench),
            Section::Catalog => catalog::large(&bench),
            Section::Releases => catalog::long_line(&bench),
            Section::Analyses => catalog::analyses::run(&bench),
            Section::Formats => formats::run(&bench),
            Section::Tree => tree::run(&bench),
        }
    }
    docs::hold_figures_against(&bench);
    let failed = bench.failed_checks();
    if failed.is_empty() {
        return ExitCode::SUCCESS;
    }
    report::heading("Failed checks", &format!("- {}", failed.join("\n- ")));
    ExitCode::FAILURE
}
