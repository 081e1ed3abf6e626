//! The hyperlayer format: the sectors in which an image differs from its parent. See `docs/formats.md`.

mod apply;
mod digest;
mod header;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub(crate) use apply::apply;
pub(crate) use header::{Field, Header};
pub(crate) use reader::Reader;
pub(crate) use writer::{Dialect, Writer};

const FIRST_LINE: &str = "HYPERLAYER/1.0";
