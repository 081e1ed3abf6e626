//! What is asked of a transfer, the jobs that it makes, and what it reports.

use std::{num::NonZeroU64, str::FromStr};

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Kind, Result, required},
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId},
    image::{Presence, Status},
    names::{SiteName, brief},
    net::{Address, Url},
};

const MAX_WARNINGS: usize = 100;

/// A fixed zstd level; 0 sends blocks as they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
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

/// Bytes a second.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub image: ImageId,
    /// Make it reconstitutable without building it.
    pub stage: bool,
    pub limit: Option<Rate>,
    pub compression: Option<Level>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Destination {
    /// The site that pushes go to unless told otherwise.
    Default,
    Site(SiteName),
    Caller,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub caller: Option<LibraryName>,
    pub destination: Destination,
}

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub status: Status,
    pub data: u64,
    pub missing: u64,
    pub arrived: u64,
    pub checked: u64,
}

/// How a transfer ended well. The contract describes the fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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
pub struct Supply {
    pub transfer: TransferId,
    pub attempt: u32,
    pub library: LibraryId,
    pub site: SiteName,
    pub address: Address,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Job {
    Receive(TransferId, Order),
    Supply(Supply),
    Sync,
}

impl From<Order> for proto::Order {
    fn from(order: Order) -> Self {
        Self {
            image: order.image.to_string(),
            stage: order.stage,
            limit: order.limit.map(|rate| rate.0.get()),
            compression: order.compression.map(|level| level.0),
        }
    }
}

impl TryFrom<proto::Order> for Order {
    type Error = Failure;
    fn try_from(order: proto::Order) -> Result<Self> {
        Ok(Self {
            image: order.image.parse()?,
            stage: order.stage,
            limit: order.limit.and_then(NonZeroU64::new).map(Rate),
            compression: order.compression.map(Level::try_from).transpose()?,
        })
    }
}

impl From<&Route> for proto::Route {
    fn from(route: &Route) -> Self {
        let destination = match &route.destination {
            Destination::Default => None,
            Destination::Site(site) => Some(proto::route::Destination::Site(site.to_string())),
            Destination::Caller => Some(proto::route::Destination::ToCaller(true)),
        };
        Self { caller: route.caller.as_ref().map(Into::into), destination }
    }
}

impl TryFrom<proto::Route> for Route {
    type Error = Failure;
    fn try_from(route: proto::Route) -> Result<Self> {
        let destination = match route.destination {
            Some(proto::route::Destination::Site(site)) => Destination::Site(site.parse()?),
            Some(proto::route::Destination::ToCaller(true)) => Destination::Caller,
            _ => Destination::Default,
        };
        Ok(Self { caller: route.caller.map(TryInto::try_into).transpose()?, destination })
    }
}

impl From<Progress> for proto::Progress {
    fn from(Progress { status, data, missing, arrived, checked }: Progress) -> Self {
        Self { status: status.to_string(), data, missing, arrived, checked }
    }
}

impl TryFrom<proto::Progress> for Progress {
    type Error = Failure;
    fn try_from(
        proto::Progress { status, data, missing, arrived, checked }: proto::Progress,
    ) -> Result<Self> {
        Ok(Self { status: status.parse()?, data, missing, arrived, checked })
    }
}

impl From<Receipt> for proto::Receipt {
    fn from(receipt: Receipt) -> Self {
        let Receipt { presence, size, data, missing, resumed, repaired, wire, warnings } = receipt;
        Self { presence: Some(presence.into()), size, data, missing, resumed, repaired, wire, warnings }
    }
}

impl TryFrom<proto::Receipt> for Receipt {
    type Error = Failure;
    fn try_from(receipt: proto::Receipt) -> Result<Self> {
        let proto::Receipt { presence, size, data, missing, resumed, repaired, wire, warnings } = receipt;
        let presence = required(presence)?.try_into()?;
        let warnings = warnings.iter().take(MAX_WARNINGS).map(|warning| brief(warning)).collect();
        Ok(Self { presence, size, data, missing, resumed, repaired, wire, warnings })
    }
}

impl From<&Address> for proto::Address {
    fn from(address: &Address) -> Self {
        match address {
            Address::Tracker => Self { url: None },
            Address::Url(url) => Self { url: Some(url.to_string()) },
        }
    }
}

impl TryFrom<proto::Address> for Address {
    type Error = Failure;
    fn try_from(address: proto::Address) -> Result<Self> {
        Ok(address.url.map(|url| url.parse::<Url>()).transpose()?.map_or(Self::Tracker, Self::Url))
    }
}

impl From<Job> for proto::Job {
    fn from(job: Job) -> Self {
        use proto::job;
        let job = match job {
            Job::Receive(transfer, order) => {
                job::Job::Receive(job::Receive { transfer: transfer.to_string(), order: Some(order.into()) })
            }
            Job::Supply(supply) => job::Job::Supply(job::Supply {
                transfer: supply.transfer.to_string(),
                attempt: supply.attempt,
                library: supply.library.to_string(),
                site: supply.site.to_string(),
                address: Some((&supply.address).into()),
            }),
            Job::Sync => job::Job::Sync(job::Sync {}),
        };
        Self { job: Some(job) }
    }
}

impl TryFrom<proto::Job> for Job {
    type Error = Failure;
    fn try_from(job: proto::Job) -> Result<Self> {
        Ok(match required(job.job)? {
            proto::job::Job::Receive(job) => {
                Self::Receive(job.transfer.parse()?, required(job.order)?.try_into()?)
            }
            proto::job::Job::Supply(job) => Self::Supply(Supply {
                transfer: job.transfer.parse()?,
                attempt: job.attempt,
                library: job.library.parse()?,
                site: job.site.parse()?,
                address: required(job.address)?.try_into()?,
            }),
            proto::job::Job::Sync(_) => Self::Sync,
        })
    }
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
