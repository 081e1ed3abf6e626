//! Ways in which tests bend the model. Without the `faults` feature, all of this compiles to nothing.

/// Keeps only the first `FERRY_FINGERPRINT_BYTES` of a fingerprint, so that different blocks collide.
#[inline(always)]
pub(crate) fn weaken<const N: usize>(fingerprint: [u8; N]) -> [u8; N] {
    #[cfg(feature = "faults")]
    {
        static KEPT: std::sync::LazyLock<Option<usize>> =
            std::sync::LazyLock::new(|| std::env::var("FERRY_FINGERPRINT_BYTES").ok()?.parse().ok());
        if let Some(kept) = *KEPT {
            return std::array::from_fn(|index| if index < kept { fingerprint[index] } else { 1 });
        }
    }
    fingerprint
}

/// Sets this machine's clock `FERRY_CLOCK_AHEAD` seconds ahead.
#[inline(always)]
pub(crate) fn clock_ahead() -> std::time::Duration {
    #[cfg(feature = "faults")]
    {
        static AHEAD: std::sync::LazyLock<Option<u64>> =
            std::sync::LazyLock::new(|| std::env::var("FERRY_CLOCK_AHEAD").ok()?.parse().ok());
        if let Some(seconds) = *AHEAD {
            return std::time::Duration::from_secs(seconds);
        }
    }
    std::time::Duration::ZERO
}
