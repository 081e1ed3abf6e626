//! `agent reconstitute`.

use std::{collections::BTreeMap, path::PathBuf};

use blockferry_host::task::{Blocking, blocking};
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::printable,
};
use serde_json::json;

use super::{Session, encoding::EncodingOptions, summary::presence_json, transfer};
use crate::{
    agent::Agent,
    export::{Encoding, Export},
};

/// Build an image from this site's files alone, and make it available
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent reconstitute web:stable\n  agent reconstitute web:stable --output /dev/vg0/web --force\n  agent reconstitute web-2 --output web-2.qcow2 --format qcow2 --parent web-1"
)]
pub(super) struct Reconstitute {
    /// A uuid, a prefix of one, a name or a tag
    image: String,

    /// Write it here instead: a sparse, writable file, a block device, or - for standard output
    #[arg(long, short, value_name = "FILE|DEVICE|-")]
    output: Option<PathBuf>,

    /// Overwrite a device, or replace a file with one of the same owner and mode
    #[arg(long, requires = "output")]
    force: bool,

    #[command(flatten)]
    encoding: EncodingOptions,
}

impl Reconstitute {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let encoding = self.encoding.encoding()?;
        let output = match (self.output, &encoding) {
            (None, Encoding::Layer { .. }) => Some("-".into()),
            (None, Encoding::Qcow2 { .. } | Encoding::Converted(..) | Encoding::FixedVhd) => {
                return Err(Kind::Usage
                    .because("the library's own files have the site's --form; name a file with --output"));
            }
            (output, _) => output,
        };
        let agent = session.holding_agent()?;
        let image = session.resolve_here(&agent, &self.image).await?;
        let Some(path) = output else { return make_available(session, &agent, image).await };
        self.encoding.doubt_about(&path, &encoding).into_iter().for_each(|doubt| session.output.warn(doubt));
        let (force, shown) = (self.force, path.display().to_string());
        let export = agent.library.blocking(move |library| Export::to(&path, force, library)).await?;
        let streams = matches!(export, Export::Stream);
        if streams && (session.output.is_json() || std::io::IsTerminal::is_terminal(&std::io::stdout())) {
            return Err(Kind::Usage.because(
                "this would go to standard output: pipe it and leave out --json, or give --output FILE",
            ));
        }
        let parent = match &self.encoding.parent {
            Some(reference) => Some(session.resolve_here(&agent, reference).await?),
            None => None,
        };
        let (checked, parent) = agent.open_with_parent(image, parent).await?;
        let _stop = checked.stop.clone().drop_guard();
        match blocking(move || encoding.write(&checked, parent.as_ref(), &export)).await {
            Ok(warnings) => warnings.into_iter().for_each(|warning| session.output.warn(warning)),
            Err(failure) => {
                // A holder may have lost its status.
                let _ = agent.settle().await;
                return Err(failure);
            }
        }
        let text = if streams { String::new() } else { format!("wrote {image} to {}", printable(&shown)) };
        session.output.print(&json!({"image": image, "output": shown, "warnings": []}), &text)
    }
}

async fn make_available(session: &Session, agent: &Agent, image: ImageId) -> Result<()> {
    let built = agent.reconstitute(image).await;
    let writable = agent.library.blocking(|library| Ok(library.directory.is_writable())).await?;
    let told = if writable { agent.settle().await } else { Ok(false) };
    if built.and(told)? && agent.library.blocking(|library| library.locks.is_served()).await? {
        transfer::hand_over(session, agent, image).await?;
    }
    let holding = agent
        .library
        .blocking(move |library| library.sweeper.sweep().and_then(|()| library.records.holding(image)))
        .await?;
    let (presence, site) = (
        holding.ok_or_else(|| agent.library.directory.not_held(image))?.presence(),
        &agent.library.name().site,
    );
    let text =
        format!("{} at {site}: {}", presence.status, printable(presence.path.as_deref().unwrap_or_default()));
    session
        .output
        .print(&json!({"image": image, "sites": BTreeMap::from([(site, presence_json(&presence))])}), &text)
}
