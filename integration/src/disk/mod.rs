//! Makes disks from seeds, and reads them back. Shares no code with the product, so it can judge it.

mod content;
mod inspect;
mod related;
mod write;

pub use content::{blocks, edited, noise, text};
pub use inspect::{
    allocated, assert_holds, assert_same, data_bytes, difference, each_block, files_under, missing_bytes,
};
pub use related::{chain, scattered};
pub use write::{patch, write, write_extents};

pub const BLOCK: usize = 4096;
pub const MIB: usize = 1 << 20;

fn is_zero(block: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    block == &ZEROS[..block.len()]
}
