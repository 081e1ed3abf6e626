//! The hyperlayer format: the sectors in which an image differs from its parent. See `docs/formats.md`.

mod apply;
mod digest;
mod header;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

pub use apply::apply;
pub use header::{Field, Header};
pub use reader::Reader;
pub use writer::{Dialect, Writer};

const FIRST_LINE: &str = "HYPERLAYER/1.0";
