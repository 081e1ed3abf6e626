//! `tracker evolution`.

use blockferry_common::cli::table;
use blockferry_model::{
    failure::Result,
    time::Timestamp,
    units::{count, size},
};
use blockferry_proto::{GetEvolutionRequest, status::Call};
use serde_json::json;

use super::roster::Roster;
use crate::{
    analysis::overlap::{fraction, percent},
    cli::session::Session,
};

/// Show how much each release keeps of the one before, and how much is new
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  tracker evolution web:stable\n  tracker evolution web-1 web-2 web-3")]
pub(in crate::cli) struct Evolution {
    /// The releases, oldest first; or one tag, for its history
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<String>,

    /// How many of the line's largest clusters to show
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: u32,
}

impl Evolution {
    pub(in crate::cli) async fn run(self, session: &Session) -> Result<()> {
        let request = GetEvolutionRequest { images: self.images, clusters: self.limit };
        let line = session.tracker().await?.analysis().get_evolution(request).reply().await?;
        if line.releases.is_empty() {
            session.output.warn("no site holds any release that this tag has named");
        }
        let places = line
            .releases
            .iter()
            .map(|release| &release.image)
            .chain(line.clusters.iter().flat_map(|cluster| &cluster.images));
        let roster = Roster::new(line.images, places)?;

        let (mut documents, mut rows, mut before) = (Vec::new(), Vec::new(), 0);
        for release in &line.releases {
            let (overlap, new) = (fraction(release.kept, before), fraction(release.fresh, before));
            let date = Timestamp(release.date).to_string();
            documents.push(json!({
                "image": roster.id(release.image), "name": roster.name(release.image), "date": date,
                "size": release.size, "data": release.data, "blocks": release.blocks, "overlap": overlap, "new": new,
            }));
            rows.push(vec![
                roster.label(release.image),
                date,
                size(release.size),
                size(release.data),
                percent(overlap),
                percent(new),
            ]);
            before = release.blocks;
        }
        let mut text = format!(
            "{}\n\n{} with {} of data, of which {} is distinct. Their metadata takes {}.\n\n",
            table(&["RELEASE", "DATE", ">SIZE", ">DATA", ">OVERLAP", ">NEW"], rows),
            count(roster.labels.len() as u64, "image"),
            size(line.data),
            size(line.distinct),
            size(line.metadata),
        );
        if line.gone > 0 {
            text += &format!(
                "This leaves out {} that no site holds any more.\n\n",
                count(line.gone.into(), "release")
            );
        }
        if !line.clusters.is_empty() {
            text += &roster.cluster_table(&line.clusters);
        }
        let totals = json!({"data": line.data, "distinct": line.distinct, "metadata": line.metadata});
        session.output.print(&json!({"releases": documents, "gone": line.gone, "totals": totals, "clusters": roster.cluster_documents(&line.clusters)}), &text)
    }
}
