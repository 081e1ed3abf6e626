//! Gives freed memory back to the system.

/// glibc keeps a heap for each thread, and what is freed there stays there. Large steps run on whichever thread is
/// idle, so without this the tracker would come to hold the peak of one several times over.
#[allow(unsafe_code)]
pub(super) fn trim() {
    // SAFETY: it takes no pointer, locks each heap, and touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
