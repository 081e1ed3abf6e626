//! Asks the kernel about a file itself, which shows processes that `/proc` hides from this user.

#![allow(unsafe_code, reason = "rustix has no leases, and its `fcntl_getlk` panics on qemu's kind of lock")]

use std::{fs::File, io, os::fd::AsRawFd};

/// qemu locks this byte of a file for as long as it may write to it.
const QEMU_WRITER_BYTE: libc::off_t = 101;
/// The `libc` crate lacks it. It is the same on every architecture that Rust supports.
const F_SETSIG: libc::c_int = 10;

/// Where a file system has no locks, qemu takes none.
pub fn is_written_by_qemu(file: &File) -> bool {
    is_locked_at(file, QEMU_WRITER_BYTE, 1).unwrap_or(false)
}

/// Whether any byte is locked. qemu locks every file of a chain. Our own locks are `flock`s, and do not count.
pub(super) fn is_locked(file: &File) -> io::Result<bool> {
    is_locked_at(file, 0, 0)
}

/// A length of 0 means all the rest.
fn is_locked_at(file: &File, l_start: libc::off_t, l_len: libc::off_t) -> io::Result<bool> {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let mut lock = libc::flock { l_type, l_whence, l_start, l_len, l_pid: 0 };
    // SAFETY: the descriptor is open, and the call writes only to `lock`, which outlives it.
    let asked = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) };
    if asked == 0 { Ok(i32::from(lock.l_type) != libc::F_UNLCK) } else { Err(io::Error::last_os_error()) }
}

/// Whether anything has the file open or mapped for writing: only then is a read lease refused. None if the
/// kernel will not say, as to anyone but the file's owner and root.
pub(super) fn has_writer(file: &File) -> Option<bool> {
    let control = |command, argument: libc::c_int| {
        // SAFETY: the descriptor is open, and these commands take a number and touch none of our memory.
        let answer = unsafe { libc::fcntl(file.as_raw_fd(), command, argument) };
        if answer == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    };
    // A writer that comes while we hold the lease has us signalled. SIGIO would end us, and SIGURG does nothing.
    control(F_SETSIG, libc::SIGURG).ok()?;
    match control(libc::F_SETLEASE, libc::F_RDLCK) {
        Ok(()) => control(libc::F_SETLEASE, libc::F_UNLCK).ok().map(|()| false),
        Err(error) => (error.kind() == io::ErrorKind::WouldBlock).then_some(true),
    }
}
