//! The options that say what a VM needs.

use blockferry_model::{
    capacity::{Capacity, parse_size, site_labels},
    failure::Result,
    names::{LabelKey, LabelValue},
};

/// The amounts that a VM needs, as options. Its labels are apart, since `push` has that option already.
#[derive(clap::Args)]
#[command(next_help_heading = "What the site must have free")]
pub struct Needs {
    /// CPUs
    #[arg(long, value_name = "N")]
    cpus: Option<u32>,

    /// Memory, such as 8GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,

    /// Disk space, besides that for the image itself
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    disk: Option<u64>,
}

impl Needs {
    pub fn any(&self) -> bool {
        self.cpus.is_some() || self.memory.is_some() || self.disk.is_some()
    }

    pub fn with_labels(&self, labels: &[(LabelKey, LabelValue)]) -> Result<Capacity> {
        let (cpus, memory, disk) = (self.cpus.unwrap_or(0), self.memory.unwrap_or(0), self.disk.unwrap_or(0));
        Ok(Capacity { cpus, memory, disk, labels: site_labels(labels)? })
    }
}
