//! Reads the guest's file systems, to learn where their files lie.
//!
//! The guest wrote all that is read here. So every read goes through a [`volume::Volume`], which holds it to the
//! file system's place and to an allowance, and all other work is in proportion to what was read.

mod doubt;
mod ext;
mod inode;
mod scattered;
#[cfg(test)]
mod tests;
mod volume;
mod xfs;

pub use scattered::scattered_files;
