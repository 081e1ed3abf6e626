//! `agent tag`.

use blockferry_common::{failure::Result, ids::ImageId, names::TagName, tag::TagMove};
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
        let before = moved.from.map_or(String::new(), |from| format!(" (it named {})", from.short()));
        let document = json!({"tag": moved.tag, "image": moved.to, "previous": moved.from});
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

/// Fails unless these credentials may move the tag.
pub(super) async fn check(session: &Session, tag: &TagName) -> Result<()> {
    session
        .tracker
        .calls()
        .move_tag(MoveTagRequest { tag: tag.to_string(), dry_run: true, ..Default::default() })
        .await?;
    Ok(())
}
