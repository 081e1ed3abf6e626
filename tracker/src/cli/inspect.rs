//! `tracker sites`, `tracker tags` and `tracker history`.

use std::collections::BTreeMap;

use blockferry_agent::client::{Tracker, collect};
use blockferry_common::{
    cli::{release_json, table},
    net::Meter,
};
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    names::{ImageName, TagName, printable},
    tag::Tag,
    time::Timestamp,
    units::size,
};
use blockferry_proto::{ListSitesRequest, SiteSummary, hello, status::failure_of};
use serde_json::json;

use super::session::{Reached, Session};

/// List the sites, whether each is live, how much each holds, and which release each runs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker sites")]
pub(super) struct Sites {}

/// List the tags, and what each names
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker tags")]
pub(super) struct Tags {}

/// Show who moved which tag, and when
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker history web:stable")]
pub(super) struct History {
    /// Only this tag [default: all tags]
    tag: Option<TagName>,
}

impl Sites {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (dialer, reached) = session.reach().await?;
        let answer =
            Tracker::connect(&dialer, &Meter::default()).calls().list_sites(ListSitesRequest {}).await;
        let answer = answer.map_err(failure_of)?;
        let tracker = (reached == Reached::Tracker).then(|| hello::heard(answer.metadata()).version);
        let sites: Vec<SiteSummary> = collect(answer).await?;
        let seen = |site: &SiteSummary| Timestamp(site.last_seen).to_string();
        let rows = sites.iter().map(|site| {
            let state = if site.live {
                "live"
            } else if site.daemon {
                "offline"
            } else {
                "no daemon"
            };
            let address = site.url.clone().unwrap_or(if site.is_default {
                "(the tracker's)".into()
            } else {
                String::new()
            });
            vec![
                site.name.clone(),
                state.into(),
                site.images.to_string(),
                size(site.data),
                seen(site),
                address,
                site.version.as_deref().map_or("unknown".into(), printable),
            ]
        });
        let documents = sites.iter().map(|site| {
            json!({
                "site": site.name, "live": site.live, "daemon": site.daemon, "url": site.url,
                "images": site.images, "data": site.data, "last_seen": seen(site), "version": site.version,
            })
        });
        let mut text = table(&["SITE", "STATE", ">IMAGES", ">DATA", "LAST SEEN", "ADDRESS", "VERSION"], rows);
        text.extend(tracker.iter().map(|version| format!("\n\nThe tracker runs {version}.")));
        session
            .output
            .print(&json!({"sites": documents.collect::<Vec<_>>(), "tracker_version": tracker}), &text)
    }
}

/// The names of the images that some site still holds.
struct Names(BTreeMap<ImageId, ImageName>);

impl Names {
    async fn of(tracker: &Tracker) -> Result<Self> {
        let images = tracker.images().await?;
        Ok(Self(
            images.iter().filter_map(|image| Some((image.id, image.description.name()?.clone()))).collect(),
        ))
    }

    fn beside(&self, image: ImageId, shown: String) -> String {
        self.0.get(&image).map_or(shown.clone(), |name| format!("{shown} ({name})"))
    }
}

impl Tags {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let tracker = session.tracker().await?;
        let (tags, names) = tokio::try_join!(tracker.tags(None), Names::of(&tracker))?;
        let varies = |tag: &Tag| tag.history.last().is_some_and(|moved| moved.sites.is_limit());
        let moved = |tag: &Tag| tag.history.last().map(|moved| moved.at.to_string());
        let rows = tags.iter().map(|tag| {
            let note = if varies(tag) { "it has moved at some sites alone; see `tracker fleet`" } else { "" };
            vec![
                tag.name.to_string(),
                names.beside(tag.image, tag.image.to_string()),
                moved(tag).unwrap_or_default(),
                note.into(),
            ]
        });
        let documents = tags.iter().map(|tag| {
            json!({"tag": tag.name, "image": tag.image, "name": names.0.get(&tag.image), "moved": moved(tag), "varies": varies(tag)})
        });
        let text =
            if tags.is_empty() { "No tags.".into() } else { table(&["TAG", "IMAGE", "MOVED", ""], rows) };
        session.output.print(&json!({"tags": Vec::from_iter(documents)}), &text)
    }
}

impl History {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let tracker = session.tracker().await?;
        let (tags, names) =
            tokio::try_join!(tracker.tags_with_releases(self.tag.as_ref()), Names::of(&tracker))?;
        let mut moves = Vec::from_iter(tags.into_iter().flat_map(|tag| tag.history));
        moves.sort_by_key(|moved| moved.at);
        let rows = moves.iter().map(|moved| {
            let from = moved.from.map_or("-".into(), |from| names.beside(from, from.short()));
            let notes = [
                moved.sites.is_limit().then(|| format!("only at {}", moved.sites)),
                moved.origin.as_ref().map(|origin| format!("from {origin}")),
                moved.release.as_ref().map(|release| format!("signed by {}", release.signers())),
                moved.rollback.then(|| "rollback".into()),
            ];
            vec![
                moved.at.to_string(),
                moved.tag.to_string(),
                from,
                names.beside(moved.to, moved.to.to_string()),
                moved.by.clone(),
                Vec::from_iter(notes.into_iter().flatten()).join("; "),
            ]
        });
        let documents = moves.iter().map(|moved| {
            json!({
                "time": moved.at.to_string(), "tag": moved.tag, "previous": moved.from, "image": moved.to,
                "by": moved.by, "rollback": moved.rollback, "sites": moved.sites.texts(), "origin": moved.origin,
                "release": moved.release.as_ref().map(release_json), "name": names.0.get(&moved.to),
                "previous_name": moved.from.and_then(|from| names.0.get(&from)),
            })
        });
        let text = if moves.is_empty() {
            "No tag has been moved.".into()
        } else {
            table(&["TIME", "TAG", "FROM", "TO", "BY", ""], rows)
        };
        session.output.print(&json!({"history": documents.collect::<Vec<_>>()}), &text)
    }
}
