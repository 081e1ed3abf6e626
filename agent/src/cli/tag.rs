//! `agent tag`.

use blockferry_common::cli::release_json;
use blockferry_host::task::Blocking;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{SiteName, TagName},
    tag::TagMove,
};
use serde_json::json;

use super::{Session, sign::SignOptions};
use crate::agent::Agent;

/// Point a tag at an image or back at the one before, or delete it
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent tag web:stable 3f2a9c1e --expect 91b0d4c7\n  agent tag web:stable --rollback\n  agent tag web:stable web-2 --at canary"
)]
pub(super) struct MoveTag {
    /// Such as web:stable
    tag: TagName,

    /// A uuid, a prefix of one, a name or another tag
    #[arg(required_unless_present_any = ["rollback", "delete"], conflicts_with = "rollback")]
    image: Option<String>,

    /// Move it only if it names this image now; `none` if it must not exist yet
    #[arg(long, value_name = "IMAGE")]
    expect: Option<String>,

    /// Return to the image that it named before
    #[arg(long)]
    rollback: bool,

    /// Move it at this site alone, which fetches the image and keeps its link until then; may be repeated
    #[arg(long, value_name = "SITE")]
    at: Vec<SiteName>,

    /// Delete the tag, and its links. Its history stays
    #[arg(long, conflicts_with_all = ["image", "expect", "rollback", "at", "expires", "number"])]
    delete: bool,

    #[command(flatten)]
    signing: SignOptions,
}

impl MoveTag {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        self.check_site(session).await?;
        if self.delete {
            return self.delete(session).await;
        }
        let (mover, agent) = (self.signing.mover(session, true).await?, session.synced_agent().await?);
        let image = match &self.image {
            Some(reference) => Some(session.resolve(agent.as_ref(), reference).await?),
            None => None,
        };
        if let Some((reference, image)) = self.image.as_ref().zip(image) {
            mover.doubt(agent.as_ref(), reference, image).await?;
            ensure_meant(agent.as_ref(), image).await?;
        }
        let expect = match self.expect.as_deref() {
            None => None,
            Some("none") => Some(String::new()),
            Some(reference) => Some(session.resolve(agent.as_ref(), reference).await?.to_string()),
        };
        let may_overtake = image.is_some() && expect.is_none();
        let moved =
            mover.make(&mover.prepare(&self.tag, image, expect, &self.at).await?, may_overtake).await?;
        if let Some(agent) = agent {
            session.patience.persist(|| agent.registrar.sync()).await?;
        }
        moved.warnings().for_each(|warning| session.output.warn(warning));
        moved.outcome()?;
        let TagMove { tag, from, to, release, .. } = &moved.change;
        let before = from.map_or(String::new(), |from| format!(" (it named {})", from.short()));
        let place = if self.at.is_empty() { String::new() } else { format!(" at {}", moved.change.sites) };
        let signed =
            release.as_ref().map_or(String::new(), |release| format!("\nsigned by {}", release.signers()));
        let document = json!({
            "tag": tag, "image": to, "previous": from, "behind": moved.behind.union(&moved.fetching).collect::<Vec<_>>(), "at": self.at,
            "release": release.as_ref().map(release_json), "warnings": [],
        });
        session.output.print(&document, &format!("{tag} names {to}{place}{before}{signed}"))
    }

    async fn delete(&self, session: &Session) -> Result<()> {
        let (tag, named) = (&self.tag, session.tracker.delete_tag(&self.tag, session.author()).await?);
        session.synced_agent().await?;
        let document = json!({"tag": tag, "image": null, "previous": named.id, "deleted": true});
        session.output.print(&document, &format!("deleted {tag}, which named {}", named.shown()))
    }

    /// `--site canary` reads as if it moved the tag at one site.
    async fn check_site(&self, session: &Session) -> Result<()> {
        let Some(site) = session.typed_site().filter(|_| self.at.is_empty()) else { return Ok(()) };
        let why = format!("--site {site} says who is asking, and a tag moves at every site");
        if session.existing_agent()?.is_some() {
            if self.rollback && session.served_site(site).await?.is_some() {
                session.output.warn(why);
            }
        } else if session.served_site(site).await?.is_some() || (self.rollback && !session.library_is_named) {
            return Err(Kind::Usage
                .because(format!("{why}, so {} was not moved; leave out --site, or give --at", self.tag)));
        } else if !session.library_is_named {
            session.output.warn(why);
        }
        Ok(())
    }
}

/// Fails for an empty file that was added here with no declared format.
pub(super) async fn ensure_meant(agent: Option<&Agent>, image: ImageId) -> Result<()> {
    let Some(agent) = agent else { return Ok(()) };
    // A record that cannot be read must not stand in the way of a rollback to its image.
    let record = agent.library.blocking(move |library| Ok(library.records.get(image).ok().flatten())).await?;
    if record.is_some_and(|record| record.unmeant) {
        return Err(Kind::Usage.because(
            "the disk is empty, as a failed build leaves it, so no tag was moved; if that is meant, add it with `--format raw`",
        ));
    }
    Ok(())
}
