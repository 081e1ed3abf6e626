//! `agent remove`, `agent prune`, `agent pin` and `agent unpin`.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use blockferry_host::task::Blocking;
use blockferry_library::Record;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::printable,
};
use serde_json::json;

use super::Session;
use crate::{removal, removal::Spared};

/// Take images from this site
///
/// Only files that the library made are deleted. An image that is pinned, or that a process has open, stays.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent remove 3f2a9c1e")]
pub(super) struct Remove {
    /// Uuids, prefixes, names or tags
    #[arg(required = true, value_name = "IMAGE")]
    images: Vec<String>,
}

/// Remove old releases from this site
///
/// It always keeps what each tag names, what its rollback needs, and images that are pinned or open.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent prune --keep 5 --dry-run\n  agent prune --keep 5 --library prod/library    # the tracker's own site"
)]
pub(super) struct Prune {
    /// Keep the last N images of each tag's history, and the N newest that no tag ever named
    #[arg(long, value_name = "N")]
    keep: usize,

    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

#[derive(clap::Args)]
pub(super) struct Pin {
    /// A uuid, a prefix of one, a name or a tag
    image: String,
}

impl Remove {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (agent, mut images) = (session.holding_agent()?, BTreeSet::new());
        for reference in &self.images {
            let image = session.resolve_here(&agent, reference).await?;
            if !agent.library.blocking(move |library| library.records.has_trace_of(image)).await? {
                // A removal that a crash cut short may have left only the tracker to be told.
                agent.library.blocking(|library| library.sweeper.sweep()).await?;
                agent.settle().await?;
                return Err(agent.library.directory.not_held(image));
            }
            images.insert(image);
        }
        let records = agent.library.blocking(|library| library.records.inventory()).await?.records;
        let tagged = agent.library.blocking(|library| library.tags.images()).await?;
        let spared = agent.remover().remove(images.clone(), None, session.retry_for).await?;
        for (tag, image) in
            tagged.iter().filter(|(_, image)| images.contains(image) && !spared.contains_key(image))
        {
            let (site, image) = (&agent.library.name().site, image.short());
            session.output.warn(format!("{site} loses its path for {tag}, which names {image}"));
        }
        let reasons: Vec<_> = spared.iter().map(|(image, why)| format!("{image} stays: {why}")).collect();
        if spared.len() < images.len() {
            print(session, &records, &images, &spared, "removed")?;
        }
        if reasons.is_empty() { Ok(()) } else { Err(Kind::Conflict.because(reasons.join("; "))) }
    }
}

impl Prune {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let Some(agent) = session.existing_agent()? else {
            if session.expects_a_library() {
                return Err(session.no_library());
            }
            session.output.warn(session.no_library().message);
            return print(session, &BTreeMap::new(), &BTreeSet::new(), &Spared::new(), "removed");
        };
        let records = agent.library.blocking(|library| library.records.inventory()).await?.records;
        let images = agent.remover().expendable(self.keep).await?;
        if self.dry_run {
            let mut spared = agent.remover().awaited(&images).await?;
            let doomed = images.iter().copied().filter(|image| !spared.contains_key(image)).collect();
            spared.extend(
                agent
                    .library
                    .blocking(move |library| {
                        removal::spared(
                            &library.files,
                            &library.needs,
                            &library.records.inventory()?,
                            &doomed,
                        )
                    })
                    .await?,
            );
            return print(session, &records, &images, &spared, "would remove");
        }
        let spared = agent.remover().remove(images.clone(), Some(self.keep), session.retry_for).await?;
        print(session, &records, &images, &spared, "removed")
    }
}

fn print(
    session: &Session,
    records: &BTreeMap<ImageId, Arc<Record>>,
    images: &BTreeSet<ImageId>,
    spared: &Spared,
    verb: &str,
) -> Result<()> {
    let removed: Vec<_> = images.iter().filter(|image| !spared.contains_key(image)).collect();
    let named = |image: &ImageId| match records.get(image).and_then(|record| record.description.name()) {
        Some(name) => format!("{image} ({name})"),
        None => image.to_string(),
    };
    let lines = removed.iter().map(|image| format!("{verb} {}\n", named(image)));
    let text: String = lines
        .chain(spared.iter().map(|(image, why)| format!("kept {}: {}\n", named(image), printable(why))))
        .collect();
    session.output.print(
        &json!({"removed": removed, "spared": spared}),
        if text.is_empty() { "Nothing to remove." } else { &text },
    )
}

impl Pin {
    pub(super) async fn run(self, session: &Session, pinned: bool) -> Result<()> {
        let agent = session.holding_agent()?;
        let image = session.resolve_here(&agent, &self.image).await?;
        let pin = move |library: &blockferry_library::Library| {
            // A removal that has already decided must not be followed by a pin that seems to have worked.
            let _removal = library.locks.shared(blockferry_library::Purpose::Removal)?;
            library.records.update(image, |record| {
                record.pinned = pinned;
                Ok(())
            })
        };
        agent.library.blocking(pin).await?;
        let text = format!("{} {image}", if pinned { "pinned" } else { "unpinned" });
        session.output.print(&json!({"image": image, "pinned": pinned}), &text)
    }
}
