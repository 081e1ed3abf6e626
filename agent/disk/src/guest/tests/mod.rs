//! The readers, held against file systems that the real tools made.

mod made;
mod scattered;
