//! What a pipeline needs to promote a release.

mod hook;
mod options;
mod tags;
