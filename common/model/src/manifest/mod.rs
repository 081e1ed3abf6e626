//! The manifest: a Merkle tree over an image's spans, their places and its size.
//!
//! These rules decide every image's uuid, so they are a stored format and may never change.
//! `docs/design.md` states them, and golden uuids pin them.

mod draft;
mod node;
mod outline;
mod sieve;
mod span;

pub use draft::{DraftSpan, Hint, Prefix, prefix};
pub use node::{Branch, Child, MAX_CHILDREN, MAX_HEIGHT, NodeName, Root, Seal, SpanNode, ends_branch};
#[cfg(test)]
pub(crate) use outline::root_over;
pub use outline::{Outline, Prover};
pub use sieve::Sieve;
pub use span::{MAX_SPAN_BLOCKS, MAX_SPANS, Mark, Span, ends_span};
