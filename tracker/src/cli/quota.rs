//! `tracker quota`.

use blockferry_agent::client::{Tracker, collect};
use blockferry_common::{cli::table, net::Meter};
use blockferry_model::{
    capacity::parse_size,
    failure::{Kind, Result},
    names::{SiteName, printable},
    units::size,
};
use blockferry_proto::{
    self as proto, ListQuotasRequest,
    quota::Holder,
    status::{Call, failure_of},
};
use serde_json::json;

use super::session::{Reached, Session};

/// Show quotas and their use, or set one for a publisher or a site
///
/// An image counts with all its data, at each site that holds it. Against a publisher count the images that it has had
/// sent since its quota was set.
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("holder").args(["publisher", "site"]),
    after_help = "Examples:\n  tracker quota --publisher web-ci --bytes 200GB --transfers 4\n  tracker quota --site paris --bytes none"
)]
pub(super) struct Quota {
    /// The name on its credentials
    #[arg(long, value_name = "NAME")]
    publisher: Option<SiteName>,

    /// A site that runs a daemon
    #[arg(long, value_name = "NAME")]
    site: Option<SiteName>,

    /// How much it may keep at sites, or the site may hold, such as 200GB; or `none`
    #[arg(long, value_name = "SIZE", requires = "holder", value_parser = |text: &str| limit(text, parse_size))]
    bytes: Option<Limit<u64>>,

    /// How many transfers it may have at once; or `none`
    #[arg(long, value_name = "N", requires = "holder", value_parser = |text: &str| limit(text, str::parse::<u32>))]
    transfers: Option<Limit<u32>>,
}

#[derive(Clone)]
struct Limit<T>(Option<T>);

fn limit<T, E>(text: &str, parse: impl Fn(&str) -> Result<T, E>) -> Result<Limit<T>, E> {
    (text != "none").then(|| parse(text)).transpose().map(Limit)
}

impl Quota {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (dialer, reached) = session.reach().await?;
        let tracker = Tracker::connect(&dialer, &Meter::default());
        let mut quotas: Vec<proto::Quota> =
            collect(tracker.calls().list_quotas(ListQuotasRequest {}).await.map_err(failure_of)?).await?;
        let publisher = self.publisher.map(|name| Holder::Publisher(name.to_string()));
        let holder = publisher.or(self.site.map(|name| Holder::Site(name.to_string())));
        quotas.retain(|quota| holder.is_none() || quota.holder == holder);
        if self.bytes.is_some() || self.transfers.is_some() {
            match &holder {
                Some(Holder::Publisher(_)) if reached == Reached::Tracker && dialer.keyring().is_none() => {
                    return Err(Kind::Usage.because("this tracker runs without TLS, and so cannot tell publishers apart; start it with --tls"));
                }
                Some(Holder::Site(name)) if !tracker.sites().await?.iter().any(|site| site.name == *name) => {
                    session.output.warn(format!("no site is called {name} yet; check the spelling"));
                }
                _ => {}
            }
            let before = quotas.pop().unwrap_or_default();
            let bytes = self.bytes.map_or(before.bytes, |limit| limit.0);
            let transfers = self.transfers.map_or(before.transfers, |limit| limit.0);
            quotas.push(
                tracker
                    .calls()
                    .set_quota(proto::Quota { holder, bytes, transfers, ..before })
                    .reply()
                    .await?,
            );
        }
        print(session, &quotas)
    }
}

fn print(session: &Session, quotas: &[proto::Quota]) -> Result<()> {
    let (mut rows, mut documents) = (Vec::new(), Vec::new());
    for proto::Quota { holder, bytes, transfers, used_bytes, running } in quotas {
        let (kind, name) = match holder {
            Some(Holder::Publisher(name)) => ("publisher", printable(name)),
            Some(Holder::Site(name)) => ("site", printable(name)),
            None => continue,
        };
        documents.push(json!({kind: name, "bytes": bytes, "used_bytes": used_bytes, "transfers": transfers, "running": running}));
        let [bytes, transfers] = [bytes.map(size), transfers.map(|most| most.to_string())]
            .map(|most| most.unwrap_or("none".into()));
        rows.push(vec![format!("{kind} {name}"), size(*used_bytes), bytes, running.to_string(), transfers]);
    }
    let text = if rows.is_empty() {
        "No quotas.".into()
    } else {
        table(&["FOR", ">DATA", ">LIMIT", ">TRANSFERS", ">LIMIT"], rows)
    };
    session.output.print(&json!({"quotas": documents}), &text)
}
