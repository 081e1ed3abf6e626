//! `tracker place`.

use blockferry_common::cli::{Needs, table};
use blockferry_model::{
    failure::{Result, required},
    names::{LabelKey, LabelValue, parse_label},
    units::size,
};
use blockferry_proto::{NamedImage, placement::Site};
use serde_json::{Value, json};

use crate::cli::session::Session;

/// Show where a new VM is cheapest to start
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker place web:stable --cpus 4 --memory 8GiB --label os=debian")]
pub(in crate::cli) struct Place {
    /// The VM's disk
    image: String,

    /// A label that the site must have, such as os=debian
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    labels: Vec<(LabelKey, LabelValue)>,

    #[command(flatten)]
    needs: Needs,
}

impl Place {
    pub(in crate::cli) async fn run(self, session: &Session) -> Result<()> {
        let placement =
            session.tracker().await?.place(&self.image, self.needs.with_labels(&self.labels)?).await?;
        if placement.sites.is_empty() {
            session.output.warn(format!("no site can take {}", self.image));
        }
        let mut text = match &placement.sites[..] {
            [] => "No site can take it.".into(),
            sites => table(
                &["SITE", ">MISSING", "CLOSEST IMAGE", ">SHARED", ">FREE CPUS", ">MEMORY", ">DISK"],
                sites.iter().map(row),
            ),
        };
        if !placement.ruled_out.is_empty() {
            let rows =
                placement.ruled_out.iter().map(|site| vec![site.site.clone(), site.reasons.join("; ")]);
            text += &format!("\n\n{}", table(&["RULED OUT", "WHY"], rows));
        }
        let [sites, ruled_out] = [&placement.sites, &placement.ruled_out]
            .map(|sites| sites.iter().map(document).collect::<Value>());
        let image = required(placement.image)?.id;
        session.output.print(
            &json!({"image": image, "data": placement.data, "sites": sites, "ruled_out": ruled_out}),
            &text,
        )
    }
}

fn row(site: &Site) -> Vec<String> {
    let label = |image: &NamedImage| image.name.clone().unwrap_or_else(|| image.id.clone());
    let (closest, shared) =
        site.closest.as_ref().map_or(("-".into(), "-".into()), |image| (label(image), size(site.shared)));
    let free = site.free.clone().unwrap_or_default();
    vec![
        site.site.clone(),
        size(site.missing),
        closest,
        shared,
        free.cpus.to_string(),
        size(free.memory),
        size(free.disk),
    ]
}

fn document(site: &Site) -> Value {
    json!({
        "site": site.site,
        "missing": site.missing,
        "closest": site.closest.as_ref().map(|image| json!({"image": image.id, "name": image.name, "shared": site.shared})),
        "free": site.free.as_ref().map(|free| json!({"cpus": free.cpus, "memory": free.memory, "disk": free.disk})),
        "labels": site.free.as_ref().map(|free| &free.labels),
        "reasons": site.reasons,
    })
}
