//! `agent tag`.

use blockferry_common::{
    cli::Notice,
    failure::Result,
    ids::ImageId,
    image::{Image, Status},
    names::TagName,
    tag::TagMove,
};
use blockferry_proto::MoveTagRequest;
use serde_json::json;

use super::{Session, session::host_name};

/// Point a tag at an image, or back at the one before
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent tag web:stable 3f2a9c1e --expect 91b0d4c7\n  agent tag web:stable --rollback"
)]
pub(super) struct MoveTag {
    /// Such as web:stable
    tag: TagName,

    /// A uuid, a prefix of one, a name or another tag
    #[arg(required_unless_present = "rollback", conflicts_with = "rollback")]
    image: Option<String>,

    /// Move it only if it names this image now; `none` if it must not exist yet
    #[arg(long, value_name = "IMAGE")]
    expect: Option<String>,

    /// Return to the image that it named before
    #[arg(long)]
    rollback: bool,
}

impl MoveTag {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let agent = session.synced_agent().await?;
        let image = match &self.image {
            Some(reference) => Some(session.resolve(agent.as_ref(), reference).await?),
            None => None,
        };
        let expect = match self.expect.as_deref() {
            None => None,
            Some("none") => Some(String::new()),
            Some(reference) => Some(session.resolve(agent.as_ref(), reference).await?.to_string()),
        };
        let moved = point(session, &self.tag, image, expect).await?;
        if let Some(agent) = agent {
            session.patience.persist(|| agent.sync()).await?;
        }
        let warnings = lost_paths(session, &moved).await;
        warnings.iter().for_each(|warning| Notice::Warning.tell(warning));
        let before = moved.from.map_or(String::new(), |from| format!(" (it named {})", from.short()));
        let document =
            json!({"tag": moved.tag, "image": moved.to, "previous": moved.from, "warnings": warnings});
        session.output.print(&document, &format!("{} names {}{before}", moved.tag, moved.to))
    }
}

/// Moves a tag, or with no image rolls it back. Trying again never moves it twice.
pub(super) async fn point(
    session: &Session,
    tag: &TagName,
    image: Option<ImageId>,
    expect: Option<String>,
) -> Result<TagMove> {
    let user = std::env::var("USER").map_or(String::new(), |user| format!("{user}@"));
    let request = MoveTagRequest {
        tag: tag.to_string(),
        image: image.map(|image| image.to_string()),
        expect,
        by: user + &session.site.as_ref().map_or_else(host_name, ToString::to_string),
        request: uuid::Uuid::new_v4().to_string(),
        dry_run: false,
    };
    session.patience.persist(|| session.tracker.move_tag(request.clone())).await
}

/// A warning for each daemon's site that had the tag's path, and lacks the image that it names now. The tag has
/// moved either way, so a failure to find out is not the command's.
pub(super) async fn lost_paths(session: &Session, moved: &TagMove) -> Vec<String> {
    let (tag, tracker) = (&moved.tag, &session.tracker);
    let Some(from) = moved.from.filter(|&from| from != moved.to) else { return Vec::new() };
    let (from, to) = (from.to_string(), moved.to.to_string());
    let Ok((from, to, sites)) = tokio::try_join!(tracker.image(&from), tracker.image(&to), tracker.sites())
    else {
        return Vec::new();
    };
    let has = |image: &Image, site: &str| {
        image.sites.iter().any(|(name, there)| name.as_str() == site && there.status == Status::Available)
    };
    let served = sites.into_iter().filter(|site| site.daemon).map(|site| site.name);
    served
        .filter(|site| has(&from, site) && !has(&to, site))
        .map(|site| format!("{site} loses its path for {tag}, since the image is not available there; run `agent push {tag} --to {site}`"))
        .collect()
}

/// Fails unless these credentials may move the tag.
pub(super) async fn check(session: &Session, tag: &TagName) -> Result<()> {
    session
        .tracker
        .calls()
        .move_tag(MoveTagRequest { tag: tag.to_string(), dry_run: true, ..Default::default() })
        .await?;
    Ok(())
}
