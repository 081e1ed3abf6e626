//! Prints what a transfer did, or would do.

use std::{collections::BTreeMap, time::Instant};

use blockferry_common::{
    cli::{Notice, size, table},
    delivery::Receipt,
    failure::Result,
    ids::ImageId,
    image::Presence,
    names::{SiteName, printable},
    plan::Plan,
    runs::Runs,
    tag::TagMove,
};
use serde_json::{Value, json};

use super::Session;

pub(super) struct Summary {
    pub(super) image: ImageId,
    pub(super) receipts: BTreeMap<SiteName, Receipt>,
    pub(super) tags: Vec<TagMove>,
    /// Besides those in the receipts.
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
    pub(super) fn print(&self, session: &Session, began: Instant) -> Result<()> {
        let receipts = || self.receipts.values();
        let sum = |field: fn(&Receipt) -> u64| receipts().map(field).sum::<u64>();
        let (whole, data) = receipts().next().map_or((0, 0), |receipt| (receipt.size, receipt.data));
        let (missing, reused) =
            (sum(|receipt| receipt.missing), sum(|receipt| receipt.data.saturating_sub(receipt.missing)));
        let (resumed, repaired) = (sum(|receipt| receipt.resumed), sum(|receipt| receipt.repaired));
        let (wire, seconds) =
            (session.meter.bytes() + sum(|receipt| receipt.wire), began.elapsed().as_secs_f64());
        let warnings: Vec<_> =
            receipts().flat_map(|receipt| &receipt.warnings).chain(&self.warnings).collect();
        warnings.iter().for_each(|warning| Notice::Warning.tell(warning));

        let mut lines = vec![
            format!("image     {}", self.image),
            format!("size      {}, of which {} is data", size(whole), size(data)),
            format!("reused    {}", size(reused)),
            format!("sent      {} on the wire, for {} of missing blocks", size(wire), size(missing)),
        ];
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
        lines.extend(self.tags.iter().map(|moved| format!("{} now names it", moved.tag)));
        let sites: BTreeMap<_, _> =
            self.receipts.iter().map(|(site, receipt)| (site, presence_json(&receipt.presence))).collect();
        let bytes = json!({
            "size": whole, "data": data, "reused": reused, "missing": missing, "wire": wire,
            "resumed": resumed, "repaired": repaired,
        });
        let tags: Vec<_> = self.tags.iter().map(|moved| &moved.tag).collect();
        let document = json!({"image": self.image, "sites": sites, "bytes": bytes, "seconds": seconds, "tags": tags, "warnings": warnings});
        session.output.print(&document, &lines.join("\n"))
    }
}

pub(super) async fn print_plans(session: &Session, image: ImageId, plans: &[Plan]) -> Result<()> {
    let image = session.tracker.image(&image.to_string()).await?;
    let (mut rows, mut steps, mut sites) = (Vec::new(), Vec::new(), BTreeMap::new());
    for plan in plans {
        let parts = [(&plan.site, &plan.reused, "reuse")].into_iter();
        for (from, runs, action) in
            parts.chain(plan.sources.iter().map(|source| (&source.site, &source.sends, "send")))
        {
            for (holder, bytes) in by_holder(runs, plan.size) {
                let description = session.tracker.image(&holder.to_string()).await?.description;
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
        sites.insert(&plan.site, presence_json(&image.sites.get(&plan.site).cloned().unwrap_or_default()));
    }
    let missing: u64 = plans.iter().map(Plan::missing_bytes).sum();
    let reused = image.data * plans.len() as u64 - missing;
    let bytes = json!({"size": image.size, "data": image.data, "reused": reused, "missing": missing, "wire": session.meter.bytes()});
    let text = format!(
        "{}\n{} would be reused, and {} sent before compression. No blocks were moved.",
        table(&["TO", "ACTION", "FROM", "HOLDER", "NAME", ">BYTES"], rows),
        size(reused),
        size(missing)
    );
    session.output.print(&json!({"image": image.id, "sites": sites, "bytes": bytes, "plan": steps}), &text)
}

fn by_holder(runs: &Runs, image_size: u64) -> BTreeMap<ImageId, u64> {
    let mut bytes = BTreeMap::new();
    runs.iter()
        .for_each(|run| *bytes.entry(run.from.file).or_default() += run.extent().bytes_within(image_size));
    bytes
}
