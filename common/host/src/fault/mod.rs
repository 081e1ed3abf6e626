//! The steps at which tests inject faults. Without the `faults` feature, all of this compiles to nothing.

#[cfg(feature = "faults")]
mod injected;

#[cfg(not(feature = "faults"))]
pub use absent::*;
#[cfg(feature = "faults")]
pub use injected::*;

#[cfg(not(feature = "faults"))]
mod absent {
    pub fn arm() {}

    #[inline(always)]
    pub fn point(_name: &str) -> std::io::Result<()> {
        Ok(())
    }

    #[inline(always)]
    pub(crate) fn synced(_file: &std::fs::File) {}
}
