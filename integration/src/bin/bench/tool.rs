//! The ways of delivering a disk that are compared.

use clap::ValueEnum;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(crate) enum Tool {
    /// The sender has what the site holds
    Blockferry,
    /// Blockferry, from an empty library
    NoHistory,
    /// Blockferry with `--effort smallest`
    Smallest,
    SmallestNoHistory,
    Rsync,
    #[value(name = "rsync-4k")]
    Rsync4k,
    #[value(name = "casync-16k")]
    Casync16k,
    #[value(name = "casync-64k")]
    Casync64k,
    Bita,
    Xdelta3,
    /// `zstd --patch-from`
    Zstd,
    Hdiffpatch,
}

impl Tool {
    pub(crate) const BY_DEFAULT: [Self; 2] = [Self::Blockferry, Self::NoHistory];
    pub(crate) const SMALLEST: [Self; 2] = [Self::Smallest, Self::SmallestNoHistory];
    pub(crate) const RSYNC: [Self; 2] = [Self::Rsync, Self::Rsync4k];
    pub(crate) const CASYNC: [Self; 2] = [Self::Casync16k, Self::Casync64k];
    pub(crate) const BY_HAND: [Self; 3] = [Self::Xdelta3, Self::Zstd, Self::Hdiffpatch];

    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Blockferry => "Blockferry",
            Self::NoHistory => "no history",
            Self::Smallest => "`smallest`",
            Self::SmallestNoHistory => "`smallest`, no history",
            Self::Rsync => "rsync",
            Self::Rsync4k => "rsync -B4096",
            Self::Casync16k => "casync 16 KiB",
            Self::Casync64k => "casync 64 KiB",
            Self::Bita => "bita",
            Self::Xdelta3 => "xdelta3",
            Self::Zstd => "zstd",
            Self::Hdiffpatch => "HDiffPatch",
        }
    }

    /// The library that Blockferry pushes from.
    pub(crate) fn library(self) -> &'static str {
        if matches!(self, Self::NoHistory | Self::SmallestNoHistory) { "runner" } else { "dev" }
    }

    pub(crate) fn push_options(self) -> &'static [&'static str] {
        if Self::SMALLEST.contains(&self) { &["--effort", "smallest"] } else { &[] }
    }

    pub(crate) fn is_peer(self) -> bool {
        !Self::BY_DEFAULT.contains(&self) && !Self::SMALLEST.contains(&self)
    }
}
