//! `agent remove`, `agent prune`, `agent pin` and `agent unpin`.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    chore::{Chore, Fate, Item, Outcome},
    failure::Result,
    names::printable,
};
use serde_json::json;

use super::{Session, chore::AtOption};

/// Take images from this site
///
/// Only files that the library made are deleted. An image that is pinned, or that a process has open, stays.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent remove 3f2a9c1e")]
pub(super) struct Remove {
    /// Uuids, prefixes, names or tags
    #[arg(required = true, value_name = "IMAGE")]
    images: Vec<String>,
    #[command(flatten)]
    at: AtOption,
}

/// Remove old releases from this site
///
/// It always keeps what each tag names, what its rollback needs, and images that are pinned or open.
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  agent prune --keep 5 --dry-run\n  agent prune --keep 5 --at paris")]
pub(super) struct Prune {
    /// Keep the last N images of each tag's history, and the N newest that no tag ever named
    #[arg(long, value_name = "N")]
    keep: usize,

    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    at: AtOption,
}

#[derive(clap::Args)]
pub(super) struct Pin {
    /// A uuid, a prefix of one, a name or a tag
    image: String,
    #[command(flatten)]
    at: AtOption,
}

impl Remove {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (place, mut images) = (self.at.place(session, || session.holding_agent())?, BTreeSet::new());
        for reference in &self.images {
            images.insert(place.resolve(session, reference).await?);
        }
        let Outcome { items, failure, .. } = place.perform(session, Chore::Remove(images)).await?;
        if items.iter().any(|item| item.fate == Fate::Done) {
            print(session, &items, "removed")?;
        }
        failure.map_or(Ok(()), Err)
    }
}

impl Prune {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        if !self.at.is_given() && !session.expects_a_library() && session.existing_agent()?.is_none() {
            session.output.warn(session.no_library().message);
            return print(session, &[], "removed");
        }
        let (place, Self { keep, dry_run, .. }) =
            (self.at.place(session, || session.holding_agent())?, &self);
        let outcome = place.perform(session, Chore::Prune { keep: *keep, dry_run: *dry_run }).await?;
        print(session, &outcome.items, if *dry_run { "would remove" } else { "removed" })
    }
}

fn print(session: &Session, items: &[Item], verb: &str) -> Result<()> {
    let (mut removed, mut spared, mut text) = (Vec::new(), BTreeMap::new(), String::new());
    for Item { image, name, fate, .. } in items {
        let named = name.as_ref().map_or(image.to_string(), |name| format!("{image} ({name})"));
        if let Fate::Left(why) | Fate::Differs(why) = fate {
            text += &format!("kept {named}: {}\n", printable(why));
            spared.insert(image, why);
        } else {
            text += &format!("{verb} {named}\n");
            removed.push(image);
        }
    }
    session.output.print(
        &json!({"removed": removed, "spared": spared}),
        if text.is_empty() { "Nothing to remove." } else { &text },
    )
}

impl Pin {
    pub(super) async fn run(self, session: &Session, pinned: bool) -> Result<()> {
        let place = self.at.place(session, || session.holding_agent())?;
        let image = place.resolve(session, &self.image).await?;
        place.perform(session, Chore::Pin { image, pinned }).await?;
        let text = format!("{} {image}", if pinned { "pinned" } else { "unpinned" });
        session.output.print(&json!({"image": image, "pinned": pinned}), &text)
    }
}
