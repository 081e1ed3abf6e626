//! What a daemon tells the tracker that its machine has free for VMs.

use std::{fs, path::Path};

use blockferry_host::{space::free_bytes, task::cores};
use blockferry_model::{
    capacity::{Capacity, parse_size, site_labels},
    failure::Result,
    names::{LabelKey, LabelValue, parse_label},
};

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "What this site offers to `tracker place`")]
pub(crate) struct CapacityOptions {
    /// A fact about this site, such as os=debian
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    labels: Vec<(LabelKey, LabelValue)>,

    /// Report this many CPUs as free [default: its CPUs less the last minute's load]
    #[arg(long, value_name = "N")]
    cpus: Option<u32>,

    /// Report this much memory as free [default: what the kernel calls available]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
}

impl CapacityOptions {
    /// What cannot be measured counts as none.
    pub(crate) fn measure(&self, library: &Path) -> Result<Capacity> {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        Ok(Capacity {
            cpus: self.cpus.or_else(|| idle_cpus(cores(), &read("/proc/loadavg"))).unwrap_or(0),
            memory: self.memory.or_else(|| available_memory(&read("/proc/meminfo"))).unwrap_or(0),
            disk: free_bytes(library).unwrap_or(0),
            labels: site_labels(&self.labels)?,
        })
    }
}

/// A CPU that is partly idle still counts.
fn idle_cpus(cpus: usize, loadavg: &str) -> Option<u32> {
    let load: f64 = loadavg.split_whitespace().next()?.parse().ok()?;
    Some((cpus as u32).saturating_sub(load as u32))
}

fn available_memory(meminfo: &str) -> Option<u64> {
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    line.split_whitespace().next()?.parse::<u64>().ok()?.checked_mul(1024)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_figures_are_read_in_their_units() {
        assert_eq!([8, 2].map(|cpus| idle_cpus(cpus, "2.70 9.00 9.00 3/210 4711\n")), [Some(6), Some(0)]);
        assert_eq!(available_memory("MemFree:  1 kB\nMemAvailable:    2048 kB\n"), Some(2 << 20));
    }
}
