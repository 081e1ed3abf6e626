//! `agent verify`.

use std::sync::Arc;

use blockferry_host::task::Blocking;
use blockferry_library::scan::Scanned;
use blockferry_model::{
    chore::{Chore, Fate, Item, Outcome},
    failure::Result,
    ids::ImageId,
    names::printable,
};
use serde_json::{Value, json};

use super::{
    Session,
    chore::{AtOption, Place},
    progress::Display,
};
use crate::{agent::Agent, chores};

/// Read this site's files again, and withdraw those that changed or vanished
///
/// What cannot be read is reported, and stays as it is.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  agent verify\n  agent verify web:stable --at paris")]
pub(super) struct Verify {
    /// A uuid, a prefix of one, a name or a tag [default: all that this site holds]
    image: Option<String>,
    #[command(flatten)]
    at: AtOption,
}

impl Verify {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let here = || {
            if self.image.is_some() || session.expects_a_library() {
                session.holding_agent()
            } else {
                session.agent()
            }
        };
        let place = self.at.place(session, here)?;
        let (agent, site) = match &place {
            Place::Here(agent) => (Some(&**agent), &agent.library.name().site),
            Place::There(site) => (None, *site),
        };
        let image = match &self.image {
            Some(reference) => Some(session.resolve_at(agent, reference, Some(site)).await?),
            None => None,
        };
        let (outcome, withdraws) = match agent {
            Some(agent) => (verify_here(session, agent, image).await?, agent.library.directory.is_writable()),
            None => (place.perform(session, Chore::Verify(image)).await?, true),
        };
        print(session, &outcome.items, if withdraws { "withdrawn" } else { "differs" })?;
        outcome.failure.map_or(Ok(()), Err)
    }
}

async fn verify_here(session: &Session, agent: &Agent, image: Option<ImageId>) -> Result<Outcome> {
    let read = async |image: ImageId| {
        let read = |scanned: Arc<_>| {
            agent.library.blocking(move |library| library.checks.verify_files(image, &scanned))
        };
        Display::scanning(&image.short(), Scanned::default(), read).await
    };
    let outcome = chores::verify(agent, image, read).await?;
    outcome.warnings.iter().for_each(|warning| session.output.warn(warning));
    Ok(outcome)
}

/// `differs` is the word for what became of a holder that does.
fn print(session: &Session, items: &[Item], differs: &str) -> Result<()> {
    let (mut rows, mut text) = (Vec::<Value>::new(), String::new());
    for Item { image, path, fate, .. } in items {
        let (name, problem, shown) = match fate {
            Fate::Done => ("matches", None, "ok".into()),
            Fate::Differs(how) => ("differs", Some(how), format!("{differs}: {how}")),
            Fate::Left(why) => ("unknown", Some(why), format!("could not be checked: {why}")),
        };
        text += &(printable(&format!("{image}  {}  {shown}", path.as_deref().unwrap_or("(no file)"))) + "\n");
        rows.push(json!({"image": image, "path": path, "verdict": name, "problem": problem}));
    }
    session
        .output
        .print(&json!({"images": rows}), if text.is_empty() { "This site holds no images." } else { &text })
}
