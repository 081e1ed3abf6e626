//! Prints what a transfer did, or would do.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use blockferry_common::cli::{failure_json, release_json, table};
use blockferry_disk::Contents;
use blockferry_model::{
    delivery::{Destination, Receipt},
    failure::{Failure, Result},
    ids::ImageId,
    image::{Description, Presence},
    names::{SiteName, printable},
    plan::Plan,
    runs::Runs,
    tag::TagMove,
    units::size,
};
use blockferry_peer::client::Moved;
use serde_json::{Value, json};

use super::Session;

pub(super) struct Summary {
    pub(super) image: ImageId,
    pub(super) receipts: BTreeMap<SiteName, Receipt>,
    pub(super) failures: Vec<(Destination, Failure)>,
    pub(super) tags: Vec<Moved>,
    pub(super) examined: Examined,
    /// To depots, if the command itself has used any.
    pub(super) requests: Option<u64>,
}

/// What was learned of a file that was pushed. Its warnings have been shown, and are still due in the JSON.
#[derive(Default)]
pub(super) struct Examined {
    pub(super) found: Option<Contents>,
    pub(super) warnings: Vec<String>,
}

pub(super) fn presence_json(presence: &Presence) -> Value {
    let mut document = json!({"status": presence.status});
    if let Some(path) = &presence.path {
        document["path"] = path.as_str().into();
    }
    if presence.staged {
        document["staged"] = true.into();
    }
    document
}

impl Summary {
    pub(super) fn of(image: ImageId) -> Self {
        let (receipts, failures, tags, examined) = Default::default();
        Self { image, receipts, failures, tags, examined, requests: None }
    }

    /// The first destination's failure, if any failed.
    pub(super) fn outcome(&self) -> Result<()> {
        self.failures.first().map_or(Ok(()), |(_, failure)| Err(failure.clone()))
    }

    /// Says what became of every destination and tag, also where the `outcome` is a failure, and returns that.
    pub(super) fn print(&self, session: &Session, began: Instant, outcome: Result<()>) -> Result<()> {
        if self.receipts.is_empty() && self.failures.len() == 1 {
            return outcome;
        }
        let receipts = || self.receipts.values();
        let sum = |field: fn(&Receipt) -> u64| receipts().map(field).sum::<u64>();
        let (whole, data) = receipts().next().map_or((0, 0), |receipt| (receipt.size, receipt.data));
        let (missing, reused) =
            (sum(|receipt| receipt.missing), sum(|receipt| receipt.data.saturating_sub(receipt.missing)));
        let (resumed, repaired) = (sum(|receipt| receipt.resumed), sum(|receipt| receipt.repaired));
        let (wire, seconds) =
            (session.meter.bytes() + sum(|receipt| receipt.wire), began.elapsed().as_secs_f64());
        let warnings = receipts().flat_map(|receipt| receipt.warnings.clone());
        warnings
            .chain(self.tags.iter().flat_map(Moved::warnings))
            .for_each(|warning| session.output.warn(warning));

        let mut lines = vec![
            format!("image     {}", self.image),
            format!("size      {}, of which {} is data", size(whole), size(data)),
            format!("reused    {}", size(reused)),
            format!("sent      {} on the wire, for {} of missing blocks", size(wire), size(missing)),
        ];
        lines.splice(1..1, self.examined.found.iter().map(|found| format!("found     {found}")));
        lines.extend((resumed > 0).then(|| format!("resumed   {} had arrived before", size(resumed))));
        lines.extend(
            (repaired > 0)
                .then(|| format!("repaired  {} failed verification and was fetched again", size(repaired))),
        );
        lines.push(format!("time      {seconds:.1} s"));
        for (site, Receipt { presence, .. }) in &self.receipts {
            let path =
                presence.path.as_deref().map_or(String::new(), |path| format!(": {}", printable(path)));
            lines.push(format!("{} at {site}{path}", presence.status));
        }
        let failed = self.failures.iter().filter_map(|(destination, failure)| match destination {
            Destination::Site(site) => Some((site, failure)),
            // Either is the only destination of its command.
            Destination::Default | Destination::Caller | Destination::CallerItself => None,
        });
        lines.drain(..if self.receipts.is_empty() { lines.len() } else { 0 });
        lines
            .extend(failed.clone().map(|(site, failure)| printable(&format!("failed at {site}: {failure}"))));
        for TagMove { tag, release, .. } in self.tags.iter().map(|moved| &moved.change) {
            let signed = release
                .as_ref()
                .map_or(String::new(), |release| format!(", signed by {}", release.signers()));
            lines.push(format!("{tag} now names it{signed}"));
        }
        let releases = Vec::from_iter(
            self.tags.iter().filter_map(|moved| moved.change.release.as_ref()).map(release_json),
        );
        let sites: BTreeMap<_, _> =
            self.receipts.iter().map(|(site, receipt)| (site, presence_json(&receipt.presence))).collect();
        let bytes = json!({
            "size": whole, "data": data, "reused": reused, "missing": missing, "wire": wire,
            "resumed": resumed, "repaired": repaired,
        });
        let tags: Vec<_> = self.tags.iter().map(|moved| &moved.change.tag).collect();
        let behind: BTreeSet<_> =
            self.tags.iter().flat_map(|moved| moved.behind.iter().chain(&moved.fetching)).collect();
        let failed: BTreeMap<_, _> = failed.map(|(site, failure)| (site, failure_json(failure))).collect();
        let mut document = json!({
            "image": self.image, "sites": sites, "failed": failed, "bytes": bytes, "seconds": seconds, "tags": tags,
            "releases": releases, "behind": behind, "found": self.examined.found, "warnings": self.examined.warnings,
        });
        self.requests.into_iter().for_each(|requests| document["requests"] = requests.into());
        if let Err(failure) = &outcome {
            document["error"] = failure_json(failure);
        }
        outcome.and(session.output.print(&document, &lines.join("\n")))
    }
}

/// What a dry run knows beside its plans.
pub(super) struct Background {
    /// Of the holders.
    pub(super) descriptions: BTreeMap<ImageId, Description>,
    pub(super) sites: BTreeMap<SiteName, Presence>,
    pub(super) wire: u64,
}

/// There is at least one, and all are of one image.
pub(super) fn print_plans(
    session: &Session,
    plans: &[Plan],
    background: Background,
    examined: Examined,
) -> Result<()> {
    let (image, whole, data) = (plans[0].image, plans[0].size, plans[0].data());
    let (mut rows, mut steps, mut sites) = (Vec::new(), Vec::new(), BTreeMap::new());
    for plan in plans {
        let parts = [(&plan.site, &plan.reused, "reuse")].into_iter();
        for (from, runs, action) in
            parts.chain(plan.sources.iter().map(|source| (&source.site, &source.sends, "send")))
        {
            for (holder, bytes) in by_holder(runs, plan.size) {
                let description = background.descriptions.get(&holder).unwrap_or(&plan.description);
                rows.push(vec![
                    plan.site.to_string(),
                    action.into(),
                    from.to_string(),
                    holder.short(),
                    description.name().map_or(String::new(), ToString::to_string),
                    size(bytes),
                ]);
                steps.push(json!({"to": plan.site, "action": action, "from": from, "holder": holder, "bytes": bytes}));
            }
        }
        sites.insert(
            &plan.site,
            presence_json(&background.sites.get(&plan.site).cloned().unwrap_or_default()),
        );
    }
    let missing: u64 = plans.iter().map(Plan::missing_bytes).sum();
    let reused = data * plans.len() as u64 - missing;
    let bytes =
        json!({"size": whole, "data": data, "reused": reused, "missing": missing, "wire": background.wire});
    let text = format!(
        "{}\n{} would be reused, and {} sent before compression. No blocks were moved.",
        table(&["TO", "ACTION", "FROM", "HOLDER", "NAME", ">BYTES"], rows),
        size(reused),
        size(missing)
    );
    session.output.print(&json!({"image": image, "sites": sites, "bytes": bytes, "plan": steps, "found": examined.found, "warnings": examined.warnings}), &text)
}

fn by_holder(runs: &Runs, image_size: u64) -> BTreeMap<ImageId, u64> {
    let mut bytes = BTreeMap::new();
    runs.iter()
        .for_each(|run| *bytes.entry(run.from.file).or_default() += run.extent().bytes_within(image_size));
    bytes
}
