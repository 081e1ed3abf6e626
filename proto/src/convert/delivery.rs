//! Orders, jobs and reports.

use std::num::NonZeroU64;

use blockferry_model::{
    address::{Address, Url},
    capacity::{Capacity, site_labels},
    delivery::{Destination, Dial, Effort, Job, Level, Order, Progress, Rate, Receipt, Route},
    failure::{Failure, Kind, Malformed, Result, required},
    hello::Hello,
    ids::texts,
    names::brief,
};

use crate as proto;

const MAX_WARNINGS: usize = 100;

impl From<Effort> for proto::Effort {
    fn from(effort: Effort) -> Self {
        match effort {
            Effort::Auto => Self::Auto,
            Effort::Fast => Self::Fast,
            Effort::Smallest => Self::Smallest,
        }
    }
}

impl From<proto::Effort> for Effort {
    fn from(effort: proto::Effort) -> Self {
        match effort {
            proto::Effort::Auto => Self::Auto,
            proto::Effort::Fast => Self::Fast,
            proto::Effort::Smallest => Self::Smallest,
        }
    }
}

impl From<Order> for proto::Order {
    fn from(order: Order) -> Self {
        Self {
            image: order.image.to_string(),
            stage: order.stage,
            limit: order.limit.map(|rate| rate.0.get()),
            compression: order.compression.map(|level| level.0),
            effort: proto::Effort::from(order.effort).into(),
            requires: texts(order.requires.names()),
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
            effort: order.effort().into(),
            requires: Hello::ours().meet(&order.requires, "the destination")?,
        })
    }
}

impl From<&Route> for proto::Route {
    fn from(route: &Route) -> Self {
        let destination = match &route.destination {
            Destination::Default => None,
            Destination::Site(site) => Some(proto::route::Destination::Site(site.to_string())),
            Destination::Caller | Destination::CallerItself => {
                Some(proto::route::Destination::ToCaller(true))
            }
        };
        Self {
            caller: route.caller.as_ref().map(Into::into),
            destination,
            by_caller: route.destination == Destination::CallerItself,
        }
    }
}

impl TryFrom<proto::Route> for Route {
    type Error = Failure;
    fn try_from(route: proto::Route) -> Result<Self> {
        let destination = match route.destination {
            Some(proto::route::Destination::Site(site)) => Destination::Site(site.parse()?),
            Some(proto::route::Destination::ToCaller(true)) if route.by_caller => Destination::CallerItself,
            Some(proto::route::Destination::ToCaller(true)) => Destination::Caller,
            _ => Destination::Default,
        };
        Ok(Self { caller: route.caller.map(TryInto::try_into).transpose()?, destination })
    }
}

impl From<Progress> for proto::Progress {
    fn from(Progress { status, data, missing, patched, arrived, checked }: Progress) -> Self {
        Self { status: status.to_string(), data, missing, patched, arrived, checked }
    }
}

impl TryFrom<proto::Progress> for Progress {
    type Error = Failure;
    fn try_from(
        proto::Progress { status, data, missing, patched, arrived, checked }: proto::Progress,
    ) -> Result<Self> {
        Ok(Self { status: status.parse()?, data, missing, patched, arrived, checked })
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
            Job::Chore(id, chore) => {
                job::Job::Chore(job::Do { id: id.to_string(), chore: Some(chore.into()) })
            }
        };
        Self { job: Some(job) }
    }
}

impl TryFrom<proto::Job> for Job {
    type Error = Failure;
    fn try_from(job: proto::Job) -> Result<Self> {
        let unknown = || Kind::Other.because("this release does not know its kind");
        Ok(match job.job.ok_or_else(unknown)? {
            proto::job::Job::Receive(job) => {
                Self::Receive(job.transfer.parse()?, required(job.order)?.try_into()?)
            }
            proto::job::Job::Supply(job) => Self::Supply(Dial {
                transfer: job.transfer.parse()?,
                attempt: job.attempt,
                library: job.library.parse()?,
                site: job.site.parse()?,
                address: required(job.address)?.try_into()?,
                relay: None,
            }),
            proto::job::Job::Sync(_) => Self::Sync,
            proto::job::Job::Chore(job) => Self::Chore(
                job.id.parse().map_err(|_| Malformed("a chore's id is no uuid"))?,
                required(job.chore)?.try_into()?,
            ),
        })
    }
}

impl From<Capacity> for proto::Capacity {
    fn from(Capacity { cpus, memory, disk, labels }: Capacity) -> Self {
        let labels = labels.iter().map(|(key, value)| (key.to_string(), value.to_string())).collect();
        Self { cpus, memory, disk, labels }
    }
}

impl TryFrom<proto::Capacity> for Capacity {
    type Error = Failure;
    fn try_from(proto::Capacity { cpus, memory, disk, labels }: proto::Capacity) -> Result<Self> {
        let labels = labels.iter().map(|(key, value)| Ok((key.parse()?, value.parse()?)));
        Ok(Self { cpus, memory, disk, labels: site_labels(&labels.collect::<Result<Vec<_>>>()?)? })
    }
}
