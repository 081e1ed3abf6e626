//! Sets zstd up for a frame and its prefix.

use blockferry_model::{
    block::BLOCK,
    delivery::Level,
    failure::{Kind, Result},
};
use zstd::zstd_safe::{CCtx, CParameter, compress_bound, get_error_name};

/// A frame and prefix of up to this size do well with tables that fit in the processor's cache.
const SHORT_BYTES: usize = 5 << 20;

/// Returns None unless it makes `bytes` smaller.
pub(super) fn compress(bytes: &[u8], prefix: &[u8], level: Level) -> Result<Option<Vec<u8>>> {
    let level = if is_noise(bytes) { 1 } else { level.0 };
    // Below level 3, zstd forgets most of a prefix.
    let level = if prefix.is_empty() { level } else { level.max(3) };
    let window_log = (prefix.len() + bytes.len()).next_power_of_two().ilog2().max(10);
    let mut parameters = vec![CParameter::CompressionLevel(level), CParameter::WindowLog(window_log)];
    parameters.extend(tables(level, prefix.len(), bytes.len()));
    let (mut context, mut output) = (CCtx::create(), Vec::with_capacity(compress_bound(bytes.len())));
    parameters
        .into_iter()
        .try_for_each(|parameter| context.set_parameter(parameter).map(drop))
        .and_then(|()| context.ref_prefix(prefix))
        .and_then(|_| context.compress2(&mut output, bytes))
        .map_err(|code| Kind::Other.because(format!("zstd failed: {}", get_error_name(code))))?;
    output.shrink_to_fit();
    Ok((output.len() < bytes.len()).then_some(output))
}

/// What makes a level remember a whole frame and its prefix. Of a prefix, zstd indexes only as many bytes as
/// 8 times its hash table has entries, and its long-distance matcher finds no match under 64 bytes.
fn tables(level: i32, prefix: usize, bytes: usize) -> Vec<CParameter> {
    use CParameter::{ChainLog, EnableLongDistanceMatching, HashLog};
    let (far, short) = (EnableLongDistanceMatching(true), prefix + bytes <= SHORT_BYTES);
    match level {
        ..=1 => vec![],
        2..=4 if short => vec![HashLog(19)],
        5..=12 if short => vec![HashLog(20)],
        2..=4 if prefix > 8 << 20 => vec![far, HashLog(21)],
        2..=4 if prefix > 0 => vec![far, HashLog(20)],
        5..=8 if prefix > 0 => vec![far, HashLog(21)],
        5..=8 => vec![HashLog(21)],
        9..=12 if prefix > 0 => vec![far, HashLog(22)],
        9..=12 => vec![HashLog(22)],
        // Their own tables would take most of the memory that a process may use.
        16.. => vec![far, ChainLog(22), HashLog(22)],
        _ => vec![far],
    }
}

/// Whether samples from all over `bytes` fail to compress. Strong levels are slow to find that out.
fn is_noise(bytes: &[u8]) -> bool {
    let sample: Vec<u8> =
        bytes.chunks(32 * BLOCK).flat_map(|part| &part[..part.len().min(BLOCK / 2)]).copied().collect();
    zstd::bulk::compress(&sample, 1).is_ok_and(|compressed| compressed.len() * 100 >= sample.len() * 99)
}
