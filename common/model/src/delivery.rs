//! What is asked of a transfer, the jobs that it makes, and what it reports.

use std::{num::NonZeroU64, str::FromStr};

use crate::{
    address::Address,
    chore::Chore,
    failure::{Failure, Kind, Result},
    hello::Features,
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId},
    image::{Presence, Status},
    names::SiteName,
};

/// A fixed zstd level; 0 sends blocks as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Level(pub i32);

impl TryFrom<i32> for Level {
    type Error = Failure;
    fn try_from(level: i32) -> Result<Self> {
        match level {
            0..=19 => Ok(Self(level)),
            _ => Err(Kind::Usage.because("a compression level is a number from 1 to 19, or 0 for none")),
        }
    }
}

impl FromStr for Level {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        text.parse().unwrap_or(if text == "none" { 0 } else { -1 }).try_into()
    }
}

/// How much processor time a transfer's sources spend to save bytes. It is a wish: an end that does not know it
/// still delivers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Effort {
    /// As much as makes the disk arrive sooner.
    #[default]
    Auto,
    Fast,
    Smallest,
}

impl FromStr for Effort {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        match text {
            "auto" => Ok(Self::Auto),
            "fast" => Ok(Self::Fast),
            "smallest" => Ok(Self::Smallest),
            _ => Err(Kind::Usage.because("an effort is auto, fast or smallest")),
        }
    }
}

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate(pub NonZeroU64);

impl Rate {
    /// One of `shares` equal parts.
    pub fn share(self, shares: usize) -> Self {
        Self(NonZeroU64::new(self.0.get() / shares.max(1) as u64).unwrap_or(NonZeroU64::MIN))
    }
}

impl FromStr for Rate {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let amount = text.trim().trim_end_matches("/s");
        let lowercase = amount.to_lowercase();
        // As on a price list, a small b after a capital prefix is bits: 50Mb/s.
        let bits = ["bits", "bit"].iter().find_map(|unit| lowercase.strip_suffix(unit)).or_else(|| {
            amount
                .strip_suffix("bps")
                .or(amount.strip_suffix('b').filter(|rest| rest.ends_with(['K', 'M', 'G'])))
        });
        let size = bits.unwrap_or(amount.trim_end_matches("ps")).parse::<bytesize::ByteSize>().ok();
        let bytes = size.map(|size| if bits.is_some() { size.0 / 8 } else { size.0 });
        bytes.filter(|&bytes| bytes >= 1000).and_then(NonZeroU64::new).map(Self).ok_or_else(|| {
            Kind::Usage.because("write a rate of at least 1kB a second, such as 50Mbit, 5MB or 5MiB/s")
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    pub image: ImageId,
    /// Make it reconstitutable without building it.
    pub stage: bool,
    pub limit: Option<Rate>,
    pub compression: Option<Level>,
    pub effort: Effort,
    /// What the tracker and the destination must both have, or else refuse the order.
    pub requires: Features,
}

impl Order {
    /// To make an image available, with no options.
    pub fn of(image: ImageId) -> Self {
        Self {
            image,
            stage: false,
            limit: None,
            compression: None,
            effort: Effort::Auto,
            requires: Features::NONE,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The site that pushes go to unless told otherwise.
    Default,
    Site(SiteName),
    Caller,
    /// The same library, but the caller receives even if that has a daemon. An earlier tracker takes it for the one above.
    CallerItself,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub caller: Option<LibraryName>,
    pub destination: Destination,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub status: Status,
    pub data: u64,
    pub missing: u64,
    /// Of the missing bytes, those that the sources have encoded so far. 0 where that is unknown.
    pub patched: u64,
    pub arrived: u64,
    pub checked: u64,
}

/// How a transfer ended well. The contract describes the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Receipt {
    pub presence: Presence,
    pub size: u64,
    pub data: u64,
    pub missing: u64,
    pub resumed: u64,
    pub repaired: u64,
    pub wire: u64,
    pub warnings: Vec<String>,
}

/// Tells a source to dial the destination.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dial {
    pub transfer: TransferId,
    pub attempt: u32,
    pub library: LibraryId,
    pub site: SiteName,
    pub address: Address,
    /// The library that is at that address, if not the destination. Only the tracker knows.
    pub relay: Option<LibraryId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Job {
    Receive(TransferId, Order),
    Supply(Dial),
    Sync,
    Chore(uuid::Uuid, Chore),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_read_as_people_write_them() {
        let cases = [
            ("50Mbit", 6_250_000),
            ("50 mbit/s", 6_250_000),
            ("50Mbps", 6_250_000),
            ("50Mb/s", 6_250_000),
            ("1.5Gbit", 187_500_000),
            ("5MB", 5_000_000),
            ("5mb", 5_000_000),
            ("5MBps", 5_000_000),
            ("5MiB/s", 5_242_880),
        ];
        for (text, bytes) in cases {
            assert_eq!(text.parse::<Rate>().map(|rate| rate.0.get()), Ok(bytes), "{text}");
        }
        for text in ["", "fast", "0", "50", "-5MB", "5MB/h"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }
}
