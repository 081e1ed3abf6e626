//! Tells the options that were typed from those that the environment gave, which is set for many commands.

use std::collections::BTreeSet;

use clap::{ArgMatches, parser::ValueSource};

/// The options on the command line, by the names of their fields.
pub struct Typed(BTreeSet<String>);

impl Typed {
    pub fn of(matches: &ArgMatches) -> Self {
        let levels = std::iter::successors(Some(matches), |level| level.subcommand().map(|(_, inner)| inner));
        let typed = levels.flat_map(|level| {
            let names = level.ids().map(clap::Id::as_str);
            names.filter(|name| level.value_source(name) == Some(ValueSource::CommandLine))
        });
        Self(typed.map(Into::into).collect())
    }

    pub fn has(&self, field: &str) -> bool {
        self.0.contains(field)
    }
}
