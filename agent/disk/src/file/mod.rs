//! What the system can say about a file apart from its content: who uses it, and whether it answers.

mod calls;
mod deadline;
mod locks;
mod loops;
mod processes;
pub mod stored_path;
mod system;
mod users;
mod writers;

pub use calls::{PATIENCE, hang, watched};
pub use deadline::{in_time, metadata};
pub use locks::is_written_by_qemu;
pub use loops::writable_loops_over;
pub use system::FileSystem;
pub use users::OpenFiles;
pub use writers::Writers;

/// Tells one file from all others, whatever its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Identity {
    device: u64,
    inode: u64,
}

impl Identity {
    fn at(path: &std::path::Path) -> Option<Self> {
        metadata(path).ok().as_ref().map(Self::from)
    }
}

impl From<&std::fs::Metadata> for Identity {
    fn from(metadata: &std::fs::Metadata) -> Self {
        use std::os::unix::fs::MetadataExt;
        Self { device: metadata.dev(), inode: metadata.ino() }
    }
}

/// What can be listed of a directory of `/proc` or `/sys`, whose entries come and go.
fn entries(directory: &std::path::Path) -> impl Iterator<Item = std::path::PathBuf> + use<> {
    std::fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}
