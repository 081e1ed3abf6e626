//! `agent depot`.

use std::{
    collections::BTreeMap,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::cli::{failure_json, release_json, table};
use blockferry_depot::{Entry, Fault, Holdings, Pruned, Report, Retention};
use blockferry_host::{durable, task::Blocking};
use blockferry_library::Library;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    ids::texts,
    names::printable,
    units::{count, size},
};
use serde_json::{Value, json};

use super::{Session, progress::Display};

/// List, check or prune a depot, or tell a publisher what this site holds
#[derive(clap::Subcommand)]
pub(super) enum DepotCommand {
    /// List a depot's images and tags
    #[command(after_help = "Example:\n  agent depot list --depot s3://disks")]
    List,
    Check(Check),
    Prune(Prune),
    Holdings(WriteHoldings),
}

/// Read all of a depot, and name what is damaged or missing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent depot check --depot /media/usb")]
pub(super) struct Check {
    /// Only see that each object is there with its size
    #[arg(long)]
    quick: bool,

    /// Delete the objects that are damaged, so that publishing their images again stores them anew
    #[arg(long)]
    discard: bool,
}

/// Remove old images from a depot, and what no image needs
///
/// It always keeps what each tag names. It is safe beside a publish, and beside a pull that is shorter than the grace.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent depot prune --depot s3://disks --keep 5")]
pub(super) struct Prune {
    /// Keep the last N images of each tag's history, and the N newest that no tag ever named [default: all]
    #[arg(long, value_name = "N")]
    keep: Option<usize>,

    /// Delete an object only once a prune has found it unneeded this long ago. With 0, all goes at once
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = humantime::parse_duration)]
    grace: Duration,

    /// Say what would go, and remove nothing
    #[arg(long)]
    dry_run: bool,
}

/// Write a small file of what this site holds, for `agent publish --for` across an air gap
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent depot holdings /media/usb/paris.holdings")]
pub(super) struct WriteHoldings {
    /// Where to write it
    file: PathBuf,
}

impl DepotCommand {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::List => list(session).await,
            Self::Check(command) => command.run(session).await,
            Self::Prune(command) => command.run(session).await,
            Self::Holdings(command) => command.run(session).await,
        }
    }
}

pub(super) fn patches_json(entry: &Entry) -> Value {
    entry.patches().map(|(bases, bytes)| json!({"from": bases, "bytes": bytes})).collect()
}

fn name_of(entry: &Entry) -> String {
    entry.description.name().map_or(String::new(), ToString::to_string)
}

async fn list(session: &Session) -> Result<()> {
    let survey = session.sole_depot(None)?.0.survey().await?;
    survey.unreadable.iter().for_each(|failure| session.output.warn(&failure.message));
    let (mut entries, mut rows, mut images) =
        (Vec::from_iter(survey.entries.values()), Vec::new(), Vec::new());
    entries.sort_by_key(|entry| entry.published);
    for entry in entries {
        let (image, description) = (entry.image(), &entry.description);
        let tags =
            texts(survey.tags.values().filter(|tagged| tagged.last.image == image).map(|tagged| &tagged.tag));
        let patches =
            entry.patches().map(|(bases, _)| texts(bases.iter().map(|base| base.short())).join("+"));
        let patches = Vec::from_iter(patches.chain((!entry.is_for_all()).then(|| "(for one site)".into())));
        rows.push(vec![
            image.to_string(),
            name_of(entry),
            size(entry.size),
            size(entry.data),
            tags.join(" "),
            patches.join(" "),
        ]);
        images.push(json!({
            "image": image, "name": description.name(), "names": description.names, "labels": description.labels, "size": entry.size,
            "data": entry.data, "tags": tags, "published": entry.published.to_string(), "whole": entry.is_for_all(),
            "patches": patches_json(entry),
        }));
    }
    let tags = survey.tags.iter().map(|(tag, tagged)| {
        let moves = survey.moves[tag].iter();
        let history = moves.map(|moved| json!({"image": moved.image, "move": moved.number, "at": moved.time.to_string(), "by": moved.by}));
        (tag, json!({"image": tagged.last.image, "release": tagged.release.as_ref().map(release_json), "history": Vec::from_iter(history)}))
    });
    let (packs, patches) = survey.bytes();
    let text = if rows.is_empty() {
        "No images. `agent publish FILE` adds one.".into()
    } else {
        let table = table(&["IMAGE", "NAME", ">SIZE", ">DATA", "TAGS", "PATCHES FROM"], rows);
        format!("{table}\nPacks take {}, and patches {}.", size(packs), size(patches))
    };
    session.output.print(&json!({"images": images, "tags": BTreeMap::from_iter(tags), "bytes": {"packs": packs, "patches": patches}}), &text)
}

impl Check {
    async fn run(self, session: &Session) -> Result<()> {
        let (depot, display) = (session.sole_depot(None)?.0, Display::default());
        let Report { images, objects, bytes, faults } =
            depot.check(self.quick, |done, all| display.working("checking", done, all)).await?;
        drop(display);
        let discarded = if self.discard { depot.discard(&faults).await? } else { 0 };
        let line = |Fault { failure, images, .. }: &Fault| {
            let needs = if images.is_empty() {
                String::new()
            } else {
                format!("; needed by {}", texts(images.iter().map(|image| image.short())).join(", "))
            };
            printable(&format!("{failure}{needs}"))
        };
        let mut lines = Vec::from_iter(faults.iter().map(line));
        lines.push(format!(
            "checked {} in {} of {}",
            count(images as u64, "image"),
            count(objects as u64, "object"),
            size(bytes)
        ));
        lines.extend(
            (discarded > 0).then(|| format!("deleted {}", count(discarded as u64, "damaged object"))),
        );

        let has = |kind| faults.iter().any(|fault| fault.failure.kind == kind);
        let (kind, advice) = match (has(Kind::Verification), has(Kind::Unreachable)) {
            (true, _) if !self.discard => {
                (Kind::Verification, "run this with --discard, and publish those images again")
            }
            (true, _) => (Kind::Verification, "publish those images again"),
            (false, true) => (Kind::Unreachable, "publish those images again"),
            (false, false) => {
                (faults.first().map_or(Kind::Other, |fault| fault.failure.kind), "not all could be checked")
            }
        };
        let failure = (!faults.is_empty())
            .then(|| kind.because(format!("{depot} has {}; {advice}", count(faults.len() as u64, "fault"))));
        let faults = faults.iter().map(|fault| json!({"kind": fault.failure.kind.name(), "message": fault.failure.message, "images": fault.images}));
        let mut document = json!({"images": images, "objects": objects, "bytes": bytes, "faults": Vec::from_iter(faults), "discarded": discarded});
        failure.iter().for_each(|failure| document["error"] = failure_json(failure));
        session.output.print(&document, &lines.join("\n"))?;
        failure.map_or(Ok(()), Err)
    }
}

impl Prune {
    async fn run(self, session: &Session) -> Result<()> {
        let (depot, retention) =
            (session.sole_depot(None)?.0, Retention { keep: self.keep, grace: self.grace });
        let (Pruned { removed, freed, waiting, due }, [remove, free]) = match self.dry_run {
            true => (depot.preview_prune(retention).await?, ["would remove", "would free"]),
            false => (depot.prune(retention).await?, ["removed", "freed"]),
        };
        let mut lines = Vec::from_iter(
            removed
                .iter()
                .map(|(image, entry)| format!("{remove} {image} {}", name_of(entry)).trim_end().into()),
        );
        lines.push(format!("{free} {}", size(freed)));
        lines.extend(due.map(|due| {
            format!(
                "{} more is kept for pulls that may be running; a prune after {due} frees it",
                size(waiting)
            )
        }));
        let document = json!({
            "removed": Vec::from_iter(removed.keys()), "bytes": {"freed": freed, "waiting": waiting}, "due": due.map(|due| due.to_string()),
        });
        session.output.print(&document, &lines.join("\n"))
    }
}

impl WriteHoldings {
    async fn run(self, session: &Session) -> Result<()> {
        let agent = if session.expects_a_library() { session.holding_agent()? } else { session.agent()? };
        let shown = self.file.display().to_string();
        let write = move |library: &Library| {
            // A mistyped name must not cost a disk.
            if self.file.metadata().is_ok_and(|found| {
                !found.is_file() || (found.len() > 0 && read_holdings(&self.file).is_err())
            }) {
                return Err(Kind::Conflict
                    .because(format!("{} is some other file; name a new one", self.file.display())));
            }
            let holdings = Holdings::of(library)?;
            let bytes = holdings.write()?;
            durable::write("holdings.write", &self.file, &bytes, 0o666)
                .map(|()| (holdings, bytes.len() as u64))
        };
        let (holdings, bytes) = agent.library.blocking(write).await?;
        let images = Vec::from_iter(holdings.images());
        let text = format!(
            "wrote what {} holds, {}, to {} ({})",
            holdings.site,
            count(images.len() as u64, "image"),
            printable(&shown),
            size(bytes)
        );
        session
            .output
            .print(&json!({"site": holdings.site, "images": images, "file": shown, "bytes": bytes}), &text)
    }
}

pub(super) fn read_holdings(path: &Path) -> Result<Holdings> {
    const LONGEST: u64 = 256 << 20;
    let mut bytes = Vec::new();
    File::open(path).and_then(|file| file.take(LONGEST).read_to_end(&mut bytes)).on("read", path)?;
    Holdings::read(&bytes).map_err(|failure| match failure.kind {
        Kind::Verification => Kind::Usage.because(format!(
            "{} is not a file as `agent depot holdings` writes it ({failure}); copy that again",
            path.display()
        )),
        _ => failure.during(path.display()),
    })
}
