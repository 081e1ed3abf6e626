//! `agent tree`.

use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

use blockferry_common::cli::{parse_share, table};
use blockferry_host::task::{Blocking, blocking};
use blockferry_model::{
    block::{MAX_SIZE, blocks_in},
    failure::{Failure, OnFile, Result, ensure, required},
    ids::ImageId,
    units::{count, size},
};
use blockferry_proto::{
    PlanOverlaysRequest,
    overlay_plan::{Footprint, Overlay},
    status::Call,
};
use clap::value_parser;
use serde::Serialize;
use serde_json::json;

use super::{Session, progress::Display};
use crate::{
    agent::Agent,
    export::{Export, OutputFile, member_name, predict_member, write_member},
};

/// Write images as qcow2 files that back each other, in the least space
///
/// Each is a read-only <uuid>.qcow2, which names its backing file relatively. Run a guest on an overlay of one.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent tree web-1 web-2 web-3 --dry-run\n  agent tree web-1 web-2 web-3 --output /srv/templates"
)]
pub(super) struct Tree {
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<String>,

    /// The directory for the files, which is made if need be
    #[arg(long, short, value_name = "DIR", required_unless_present = "dry_run")]
    output: Option<PathBuf>,

    /// The most backing files that may stand behind one file
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(..=100))]
    max_depth: u32,

    /// Keep images apart that differ in more than this share of what either has [default: 90%]
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    unrelated: Option<f64>,

    /// Only predict the files and their sizes. The images need not be at this site
    #[arg(long)]
    dry_run: bool,

    /// Overwrite existing files
    #[arg(long)]
    force: bool,
}

#[derive(Serialize)]
struct Member {
    image: ImageId,
    name: Option<String>,
    parent: Option<ImageId>,
    file: String,
    /// Its file's length: predicted, until it is written.
    bytes: u64,
    /// What that would be without a parent.
    separate: u64,
}

impl Tree {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let mut members = self.plan(session).await?;
        if let Some(directory) = self.output.as_deref().filter(|_| !self.dry_run) {
            let warnings = write(&session.holding_agent()?, &mut members, directory, self.force).await?;
            warnings.into_iter().for_each(|warning| session.output.warn(warning));
        }
        let tree: u64 = members.iter().map(|member| member.bytes).sum();
        let separate: u64 = members.iter().map(|member| member.separate).sum();
        let saved = separate.saturating_sub(tree);
        let row = |member: &Member| {
            let parent = members.iter().find(|other| Some(other.image) == member.parent);
            let parent = parent.map_or("-".into(), Member::label);
            vec![member.label(), member.file.clone(), parent, size(member.bytes), size(member.separate)]
        };
        let text = format!(
            "{}\n\n{} {} of {} rather than {}, which saves {} ({:.1}%).",
            table(&["IMAGE", "FILE", "BACKED BY", ">SIZE", ">ON ITS OWN"], members.iter().map(row)),
            if self.dry_run { "Would write" } else { "Wrote" },
            count(members.len() as u64, "file"),
            size(tree),
            size(separate),
            size(saved),
            100.0 * saved as f64 / separate.max(1) as f64,
        );
        let bytes = json!({"tree": tree, "separate": separate, "saved": saved});
        session.output.print(&json!({"files": members, "bytes": bytes, "warnings": []}), &text)
    }

    /// Parents come before their children.
    async fn plan(&self, session: &Session) -> Result<Vec<Member>> {
        let (agent, mut images) = (session.existing_agent()?, Vec::new());
        for reference in &self.images {
            let image = match &agent {
                Some(agent) => session.resolve_here(agent, reference).await?,
                None => session.resolve(None, reference).await?,
            };
            images.push(image.to_string());
        }
        let request = PlanOverlaysRequest { images, unrelated: self.unrelated, max_depth: self.max_depth };
        let overlays = session.tracker.analysis().plan_overlays(request).reply().await?.overlays;
        let members = overlays.into_iter().map(Member::try_from).collect::<Result<Vec<_>>>()?;
        let mut earlier = HashSet::new();
        let in_order = |member: &Member| {
            member.parent.is_none_or(|parent| earlier.contains(&parent)) && earlier.insert(member.image)
        };
        ensure(members.iter().all(in_order), "its overlays make no tree")?;
        Ok(members)
    }
}

/// A file names only those written before it, so each is a whole disk whenever this stops. Returns warnings.
async fn write(agent: &Agent, members: &mut [Member], directory: &Path, force: bool) -> Result<Vec<String>> {
    // Whatever can be refused is refused before the first file.
    let mut outputs = Vec::new();
    for member in &*members {
        let path = directory.join(&member.file);
        // A link is replaced and not followed, since the files find each other by lying side by side.
        let output = agent.library.blocking(move |library| {
            Export::to(&path, force, library).and_then(|_| OutputFile::new(path, force))
        });
        outputs.push(output.await?);
        agent.open(member.image).await?;
    }
    fs::create_dir_all(directory).on("create", directory)?;
    let (display, all, mut warnings) = (Display::default(), members.len(), Vec::new());
    for (done, (member, output)) in members.iter_mut().zip(outputs).enumerate() {
        display.writing(&member.label(), done, all);
        let (image, parent) = agent.open_with_parent(member.image, member.parent).await?;
        let _stop = image.stop.clone().drop_guard();
        let (bytes, more) = blocking(move || write_member(&image, parent.as_ref(), &output)).await?;
        member.bytes = bytes;
        warnings.extend(more);
    }
    Ok(warnings)
}

impl Member {
    fn label(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.image.short())
    }
}

impl TryFrom<Overlay> for Member {
    type Error = Failure;
    fn try_from(Overlay { image, parent, size, planned, alone }: Overlay) -> Result<Self> {
        let length = |footprint: Option<Footprint>| -> Result<u64> {
            let footprint = required(footprint)?;
            let fits = size <= MAX_SIZE && footprint.clusters.max(footprint.tables) <= blocks_in(size);
            ensure(fits, "an overlay is larger than its disk")?;
            Ok(predict_member(size, footprint))
        };
        let named = required(image)?;
        let image = named.id.parse()?;
        Ok(Self {
            image,
            name: named.name,
            parent: parent.map(|parent| parent.parse()).transpose()?,
            file: member_name(image),
            bytes: length(planned)?,
            separate: length(alone)?,
        })
    }
}
