//! Reads the guest's file systems, to learn where their files lie and what they have freed.
//!
//! The guest wrote all that is read here. So every read goes through a [`volume::Volume`], which holds it to the
//! file system's place and to an allowance, and all other work is in proportion to what was read.

mod doubt;
mod ext;
mod fat;
mod free;
mod inode;
mod scattered;
mod swap;
#[cfg(test)]
mod tests;
mod trim;
mod volume;
mod xfs;

pub use scattered::scattered_files;
pub use trim::Trim;
