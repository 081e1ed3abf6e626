//! Finds options that were typed and will have no effect, so that they do not look like work done.
//!
//! One that would make the result other than what was asked for is refused. One that is merely idle gets a warning,
//! since a script may pass the same options to every command. The environment is set for many commands, and gets neither.

use super::session::Session;

pub(super) const WAYS_TO_A_TRACKER: &[&str] = &["tracker", "credentials", "authority", "data", "store"];

impl Session {
    /// Warns of each of these options that was typed. Their fields must be named as they are.
    pub(super) fn warn_unused(&self, options: &[&str], why: &str) {
        for option in options.iter().filter(|option| self.typed.has(option)) {
            self.output.warn(format!("--{option} has no effect: {why}"));
        }
    }
}
