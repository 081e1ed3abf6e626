//! Keeps the memory that a program holds close to what it uses.
//!
//! glibc spreads threads over up to eight heaps for each core, and what is freed in one stays there. Frames and
//! catalog steps run on whichever thread is idle, so each heap would come to hold the peak of one.
//! mimalloc holds more still: see "The allocator" in `docs/performance.md`.

/// Allows one heap for each core, unless the user has chosen. It must come before any thread is started.
#[allow(unsafe_code)]
pub(crate) fn limit() {
    #[cfg(target_env = "gnu")]
    if std::env::var_os("MALLOC_ARENA_MAX").is_none() {
        let heaps = blockferry_host::task::cores().try_into().unwrap_or(libc::c_int::MAX);
        // SAFETY: it takes no pointer, and no other thread is allocating yet.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, heaps) };
    }
}

/// Gives freed memory back to the system.
#[allow(unsafe_code)]
pub fn trim() {
    // SAFETY: it takes no pointer, locks each heap, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
