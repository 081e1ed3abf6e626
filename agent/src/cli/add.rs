//! `agent add`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use blockferry_common::{
    cli::{Notice, failure_json},
    net::Pacer,
};
use blockferry_disk::{Input, file};
use blockferry_host::task::{Blocking, blocking};
use blockferry_library::scan::Scanned;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    image::Description,
    names::{ImageName, LabelKey, LabelValue, parse_label, printable},
};
use blockferry_peer::{Ahead, DraftWish};
use futures::FutureExt;
use serde_json::json;

use super::{
    Session,
    input::{Accepted, InputOptions},
    progress::Display,
    source::{self, Source, is_standard_input},
};
use crate::agent::Agent;

/// Scan disks, tell the tracker about them, and print their uuids
///
/// The files stay where they are, and supply their blocks to every later transfer.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent add web-1.img --label commit=abc123\n  agent add /var/lib/libvirt/images"
)]
pub(super) struct Add {
    /// Disk files or block devices, directories to take all files from, http(s) URLs, or - for standard input
    #[arg(required = true, value_name = "FILE")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    options: AddOptions,
}

#[derive(clap::Args)]
pub(super) struct AddOptions {
    /// What to call the image [default: the file's name]
    #[arg(long)]
    name: Option<ImageName>,

    /// Record where the image came from; may be repeated
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    pub(super) labels: Vec<(LabelKey, LabelValue)>,

    #[command(flatten)]
    pub(super) input: InputOptions,
}

impl AddOptions {
    /// What the options say about an image.
    pub(super) fn description(&self) -> Description {
        Description {
            names: Vec::from_iter(self.name.clone()),
            labels: self.labels.iter().cloned().collect(),
        }
    }

    /// Takes a file into the library, and tells any tracker.
    pub(super) async fn add(
        &self,
        session: &Session,
        agent: &Agent,
        path: &Path,
        pacer: &Pacer,
        wish: Option<&DraftWish>,
    ) -> Result<Accepted> {
        let source = Source::prepare(session, agent, path, self.input.checksum.clone()).await?;
        let named = path.to_owned();
        let given = blocking(move || Input::named(&named).ok().map(|input| input.path)).await;
        let (scanned, batches) = Scanned::with_listener();
        let scan = Display::scanning(&source.file_name, scanned, |scanned| {
            self.input.take(session, agent, &source, self.description(), scanned)
        });
        let hang = file::hang(|hung| given.as_deref() == Some(hung));
        if session.is_alone() {
            drop(batches);
            let accepted = tokio::select! {
                accepted = scan => accepted?,
                failure = hang => return Err(failure),
            };
            source.finish()?;
            return agent.settle().await.map(|_| accepted);
        }
        // The connection is made while the scan runs, and a wrong address does not wait for it.
        let (sync, ahead) = (
            session.patience.persist(|| agent.registrar.sync()),
            session.tracker.announce_ahead(batches, pacer, wish),
        );
        let (accepted, _, mut ahead) = tokio::select! {
            done = async { tokio::try_join!(biased; scan, sync, ahead.map(Ok)) } => done?,
            failure = hang => return Err(failure),
        };
        source.finish()?;
        tracing::debug!(image = %accepted.image, "scanned");
        let announce = || {
            let ahead = ahead.take().unwrap_or_else(|| Ahead::new(&session.tracker, pacer, wish));
            agent.registrar.finish_announcing(ahead, accepted.image)
        };
        session.patience.persist(announce).await?;
        tracing::debug!(wire = session.meter.bytes(), "announced");
        if accepted.added.replaced {
            session.patience.persist(|| agent.registrar.sync()).await?;
        }
        Ok(accepted)
    }
}

impl Add {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        for path in self.paths.iter().filter(|path| source::is_local(path)) {
            file::metadata(path).on("read", path)?;
        }
        session.warn_of_mistaken_site("to bring an image there, use `agent push --to`").await?;
        let (agent, mut files) = (session.agent()?, Vec::new());
        for path in &self.paths {
            let before = files.len();
            gather(path, agent.library.root(), &mut files)?;
            if path.is_dir() {
                let (found, declared) = (files.split_off(before), self.options.input.format);
                let (disks, warnings) = agent
                    .library
                    .blocking(move |library| Ok(library.intake.disks_among(found, declared)))
                    .await?;
                warnings.into_iter().for_each(|warning| session.output.warn(warning));
                files.extend(disks);
            }
            if files.len() == before {
                return Err(
                    Kind::Usage.because(format!("{} is a directory with no files to add", path.display()))
                );
            }
        }
        let single = self.paths == files && files.len() == 1;
        if files.len() > 1 && self.options.name.is_some() {
            return Err(Kind::Usage.because("--name names one image; add the files one at a time"));
        }
        if files.len() > 1 && self.options.input.checksum.is_some() {
            return Err(Kind::Usage.because("--checksum is that of one file; add the files one at a time"));
        }

        let (mut rows, mut text, mut failures) = (Vec::new(), String::new(), Vec::new());
        for path in &files {
            match self.options.add(session, &agent, path, &Pacer::default(), None).await {
                Ok(Accepted { image, added, found, warnings, .. }) => {
                    let path = source::shown(path);
                    // Standard output has only the uuids, for scripts. Where nothing was found, a warning says so.
                    if let Some(found) =
                        found.as_ref().filter(|found| !found.is_blank() && !session.output.is_json())
                    {
                        Notice::Progress.tell(&if single {
                            format!("found {found}")
                        } else {
                            format!("{path}: found {found}")
                        });
                    }
                    text +=
                        &if single { image.to_string() } else { format!("{image}  {}\n", printable(&path)) };
                    rows.push(json!({"image": image, "path": path, "scanned": added.scanned, "found": found, "warnings": warnings}));
                    warnings.into_iter().for_each(|warning| session.output.warn(warning));
                }
                Err(failure) if single || failure.kind == Kind::Interrupted => return Err(failure),
                // One running machine's disk must not keep the rest of a store out.
                Err(failure) => {
                    tracing::warn!("{}", printable(&failure.message));
                    failures.push((source::shown(path), failure));
                }
            }
        }
        agent.library.blocking(|library| library.sweeper.sweep()).await?;
        let mut document = if let [only] = &rows[..] { only.clone() } else { json!({}) };
        let failed: BTreeMap<_, _> =
            failures.iter().map(|(path, failure)| (path, failure_json(failure))).collect();
        (document["images"], document["failed"], document["warnings"]) =
            (rows.into(), json!(failed), json!([]));
        let summary = format!("{} of {} files could not be added; the last", failures.len(), files.len());
        let failure = failures.pop().map(|(_, last)| last.during(summary));
        if let Some(failure) = &failure {
            document["error"] = failure_json(failure);
        }
        session.output.print(&document, &text)?;
        failure.map_or(Ok(()), Err)
    }
}

/// Lists a file, or the files under a directory, less hidden ones and the library's own.
fn gather(path: &Path, library: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    if is_standard_input(path) || !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    if path.canonicalize().on("read", path)? == library {
        return Ok(());
    }
    let mut entries = fs::read_dir(path).and_then(Iterator::collect::<Result<Vec<_>, _>>).on("read", path)?;
    entries.retain(|entry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".") && entry.file_name() != "lost+found"
    });
    entries.sort_by_key(fs::DirEntry::file_name);
    // A link to a directory is not followed, since it may lead in a circle.
    let wanted = entries
        .iter()
        .map(fs::DirEntry::path)
        .filter(|path| path.is_file() || (path.is_dir() && !path.is_symlink()));
    wanted.into_iter().try_for_each(|path| gather(&path, library, files))
}
