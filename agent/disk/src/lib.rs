//! Reads a disk as its guest sees it, whatever its format, and whatever it is packed in.

mod bytes;
mod chain;
mod contents;
mod device;
mod disk;
pub mod file;
mod format;
mod guest;
mod input;
pub mod layer;
mod open;
mod probe;
mod qemu;
mod raw;
mod sparse;
mod stamp;
pub mod unpack;
mod vhd_footer;
mod vhdx;

pub use chain::{Part, Scope, tidy};
pub use contents::{Contents, FileSystemKind};
pub use disk::Disk;
pub use format::{Declared, Form, Format};
pub use guest::{Trim, scattered_files};
pub use input::{Input, SECTOR, damaged, little, truncated};
pub use open::{admit, all_parts, open, open_as, parts};
pub use probe::{Content, HEAD, Packing, Recognition, by_head, by_magic, identify, is_tar_header, recognise};
pub use qemu::Tool;
pub use raw::{RawDisk, next_data, read_padded};
pub use sparse::{punch_hole, write_fresh, write_over};
pub use stamp::{Stamp, packed_stamp};
pub use vhd_footer::fixed_vhd_size;
