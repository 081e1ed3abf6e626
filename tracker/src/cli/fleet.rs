//! `tracker fleet` and `tracker retire`.

use blockferry_common::cli::table;
use blockferry_model::{
    failure::Result,
    names::{SiteName, TagName, brief},
    time::Timestamp,
};
use blockferry_proto::{NamedImage, Posting};
use serde_json::{Value, json};

use super::session::Session;

/// Show, for each tag and site, what is wanted, what the link there names, and why they differ
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker fleet web:stable")]
pub(super) struct Fleet {
    /// Only this tag [default: all tags]
    tag: Option<TagName>,
}

/// Forget a site whose daemon has stopped for good, and all that it holds
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker retire paris --dry-run")]
pub(super) struct Retire {
    /// Its name
    #[arg(value_name = "SITE")]
    name: SiteName,

    /// Only say which images have no other copy
    #[arg(long)]
    dry_run: bool,
}

fn image_json(image: &NamedImage) -> Value {
    json!({"image": image.id, "name": image.name})
}

impl Fleet {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let postings = session.tracker().await?.postings(self.tag.as_ref()).await?;
        let said = |posting: &Posting| posting.reported.map(|at| Timestamp(at).to_string());
        let rows = postings.iter().map(|posting| {
            let [wanted, linked] = [&posting.wanted, &posting.linked]
                .map(|image| image.as_ref().map_or("-".into(), NamedImage::shown));
            let why =
                posting.why.as_deref().or((!posting.live).then_some("it is offline")).unwrap_or_default();
            vec![
                brief(&posting.tag),
                brief(&posting.site),
                wanted,
                linked,
                said(posting).unwrap_or("never".into()),
                brief(why),
            ]
        });
        let documents = postings.iter().map(|posting| {
            let [wanted, linked] = [&posting.wanted, &posting.linked].map(|image| image.as_ref().map(image_json));
            json!({
                "tag": posting.tag, "site": posting.site, "wanted": wanted, "linked": linked, "reported": said(posting),
                "live": posting.live, "why": posting.why,
            })
        });
        let text = if postings.is_empty() {
            "No site with a daemon has a tag.".into()
        } else {
            table(&["TAG", "SITE", "WANTED", "LINKED", "AS OF", "WHY"], rows)
        };
        session.output.print(&json!({"fleet": Vec::from_iter(documents)}), &text)
    }
}

impl Retire {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (site, only_copies) =
            (&self.name, session.tracker().await?.retire(&self.name, self.dry_run).await?);
        for image in &only_copies {
            let advice = if self.dry_run {
                "push it elsewhere first"
            } else {
                "starting its daemon again brings that back"
            };
            session.output.warn(format!("no other site holds {}; {advice}", image.shown()));
        }
        let document = json!({"site": site, "retired": !self.dry_run, "only_copies": Vec::from_iter(only_copies.iter().map(image_json))});
        let text = if self.dry_run {
            format!("would retire {site}")
        } else {
            format!("retired {site}; `tracker revoke {site}` ends any credentials that it has")
        };
        session.output.print(&document, &text)
    }
}
