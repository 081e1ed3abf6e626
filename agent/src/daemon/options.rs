//! The options that both daemons take.

use std::{num::NonZero, time::Duration};

use super::{
    capacity::CapacityOptions,
    rules::{self, Rules},
};
use crate::{export::SiteForm, nbd::ShelfOptions, trust::TrustOptions};

/// The options that both daemons take.
#[derive(clap::Args)]
pub struct DaemonOptions {
    /// A shell command that takes over each delivered disk, named by FERRY_IMAGE_PATH, FERRY_IMAGE_UUID and
    /// FERRY_IMAGE_NAME. The push waits for it, and fails if it does
    #[arg(long, value_name = "COMMAND")]
    pub(super) on_available: Option<String>,

    /// A shell command to run whenever a tag's path has moved, rollbacks included. It also has FERRY_TAG,
    /// FERRY_IMAGE_LABELS, FERRY_OLD_IMAGE_UUID and FERRY_OLD_IMAGE_PATH. A roll-out waits for it, and fails if it does
    #[arg(long, value_name = "COMMAND")]
    pub(super) on_move: Option<String>,

    /// Kill either command, with all that it has started, after this long
    #[arg(long, value_name = "DURATION", default_value = "1h", value_parser = rules::parse_period)]
    pub(super) hook_timeout: Duration,

    /// The form of the disks that are delivered from now on. Any but raw needs qemu-utils
    #[arg(long, value_name = "FORM", default_value = "raw")]
    pub(super) form: SiteForm,

    /// How long to keep what an interrupted transfer brought [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    pub(super) keep_partial: Option<Duration>,

    /// How many images to receive at once; the rest wait their turn. Four times as many are sent [default: 16]
    #[arg(long, value_name = "N")]
    pub(super) max_transfers: Option<NonZero<u16>>,

    /// Listen beyond loopback without TLS, open to anyone who can reach the address
    #[arg(long)]
    pub insecure: bool,

    #[command(flatten)]
    pub(super) trust: TrustOptions,
    #[command(flatten)]
    pub(super) capacity: CapacityOptions,
    #[command(flatten)]
    pub(super) rules: Rules,
    #[command(flatten)]
    pub(super) exports: ShelfOptions,
}
