//! `agent publish`.

mod borrowing;
mod tagging;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use blockferry_common::{
    cli::{Notice, release_json},
    net::Pacer,
};
use blockferry_depot::{Depot, Holdings, Publisher, Standing, Step, Stored, Tagged, Traffic};
use blockferry_disk::file;
use blockferry_host::task::{Blocking, blocking};
use blockferry_library::Library;
use blockferry_model::{
    delivery::{Effort, Level, Rate},
    failure::{Failure, Kind, OnFile, Result},
    ids::{ImageId, texts},
    image::Description,
    names::{TagName, printable},
    units::size,
};
use borrowing::Borrowing;
use futures::future::try_join_all;
use serde_json::json;

use super::{
    Session,
    add::AddOptions,
    depot::{patches_json, read_holdings},
    input::Accepted,
    progress::Display,
    sign::SignOptions,
    source,
    summary::Examined,
    tag,
};
use crate::agent::Agent;

const DEFAULT_PATCHES: usize = 3;

/// Store an image in a depot, from which sites pull it with nothing else running
///
/// Only what the depot lacks is written. Patches from the tag's last releases make an update small.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent publish web-2.img --depot s3://disks --tag web:stable\n  agent publish web:staging --depot s3://disks --tag web:stable\n  agent publish web-2.img --depot /media/usb --tag web:stable --for paris.holdings"
)]
pub(super) struct Publish {
    /// An image of this site or of the depot, or a disk to add first: a file, a block device, an http(s) URL, or -
    #[arg(value_name = "IMAGE|FILE")]
    image: OsString,

    /// Move this tag of the depot to the image once it is all there; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<TagName>,

    /// Make a patch from this image, in place of the tag's last releases; may be repeated
    #[arg(long, value_name = "IMAGE")]
    from: Vec<String>,

    /// Make patches from so many of each tag's last releases [default: 3, or 0 with --from or --for]
    #[arg(long, value_name = "N")]
    patches: Option<usize>,

    /// Store only what one site lacks, by the file that `agent depot holdings` wrote there
    #[arg(long = "for", value_name = "FILE")]
    holdings: Option<PathBuf>,

    /// `auto` makes the smallest patches and packs quickly, `smallest` packs as hard as it can too, and `fast` spares
    /// the processor
    #[arg(long, value_name = "EFFORT", default_value = "auto")]
    effort: Effort,

    /// A zstd level from 1 to 19 for the packs [default: 10, or by the effort 3 or 19]
    #[arg(long, value_name = "LEVEL")]
    compression: Option<Level>,

    /// Use at most this much of the link, such as 50Mbit, 5MB or 5MiB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,

    #[command(flatten)]
    add: AddOptions,
    #[command(flatten)]
    signing: SignOptions,
}

impl Publish {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (began, (depot, depots)) = (Instant::now(), session.sole_depot(self.limit)?);
        let (mover, site) =
            (self.signing.mover(session, !self.tags.is_empty()).await?, self.read_holdings().await?);
        let path = Path::new(&self.image);
        if self.names_a_file() && source::is_local(path) {
            file::metadata(path).on("read", path)?;
        }
        // A wrong address, wrong credentials or a move that would be refused should not wait for the work.
        depot.establish().await?;
        let standings = try_join_all(self.tags.iter().map(|tag| depot.standing(tag))).await?;
        standings.iter().try_for_each(|standing| tagging::ensure_no_signature_is_lost(&mover, standing))?;

        let agent = session.agent()?;
        let (image, examined) = self.subject(session, &agent).await?;
        if !self.tags.is_empty() {
            tag::ensure_meant(Some(&agent), image).await?;
            mover.doubt(Some(&agent), &self.image.to_string_lossy(), image).await?;
        }
        let mut borrowing = Borrowing::new(&agent, &depots);
        let stored = self.store(session, &depot, &mut borrowing, image, site, &standings).await;
        borrowing.give_back().await;
        let (stored, mut moves) = (stored?, Vec::new());
        for tag in &self.tags {
            moves.push(tagging::move_tag(session, &mover, &depot, tag, &stored.entry).await?);
        }
        if let Err(failure) = depot.relist().await {
            session.output.warn(format!("a web server's readers may not find it by name: {failure}"));
        }
        print(session, &depot, &stored, &moves, &depots.traffic, examined, began)
    }

    async fn read_holdings(&self) -> Result<Option<Arc<Holdings>>> {
        let Some(path) = self.holdings.clone() else { return Ok(None) };
        blocking(move || read_holdings(&path)).await.map(|holdings| Some(holdings.into()))
    }

    /// A file comes before an image of the same name.
    fn names_a_file(&self) -> bool {
        let path = Path::new(&self.image);
        source::is_standard_input(path)
            || self.image.as_encoded_bytes().contains(&b'/')
            || self.add.input.are_given()
            || (path.exists() && !path.is_dir())
    }

    async fn subject(&self, session: &Session, agent: &Agent) -> Result<(ImageId, Examined)> {
        if self.names_a_file() {
            let Accepted { image, found, warnings, .. } =
                self.add.add(session, agent, self.image.as_ref(), &Pacer::default(), None).await?;
            warnings.iter().for_each(|warning| Notice::Warning.tell(warning));
            return Ok((image, Examined { found, warnings }));
        }
        let no_file_either = |failure: Failure| match failure.kind {
            Kind::NotFound if session.is_alone() => {
                Kind::NotFound.because(format!("there is no such file, and {}", failure.message))
            }
            _ => failure,
        };
        let found = session.resolve(Some(agent), &self.image.to_string_lossy()).await;
        let (image, description) = (found.map_err(no_file_either)?, self.add.description());
        let refresh = move |library: &Library| match library.records.get(image)? {
            Some(_) => library
                .checks
                .clear_suspicion(image)
                .and_then(|_| library.records.update(image, |record| record.description.merge(description))),
            None if description == Description::default() => Ok(()),
            None => Err(Kind::Usage.because("--name and --label need an image that this site holds")),
        };
        agent.library.blocking(refresh).await.map(|()| (image, Examined::default()))
    }

    async fn store(
        &self,
        session: &Session,
        depot: &Depot,
        borrowing: &mut Borrowing<'_>,
        image: ImageId,
        site: Option<Arc<Holdings>>,
        standings: &[Standing],
    ) -> Result<Stored> {
        let (agent, entry) = (borrowing.agent, depot.whole_part(image).await?);
        let mut named = Vec::new();
        for reference in &self.from {
            named.push(
                session.resolve(Some(agent), reference).await.map_err(|failure| failure.during("--from"))?,
            );
        }
        let count =
            self.patches.unwrap_or(if named.is_empty() && site.is_none() { DEFAULT_PATCHES } else { 0 });
        let earlier = standings
            .iter()
            .flat_map(|standing| standing.images().into_iter().filter(|&base| base != image).take(count));
        let mut due = Vec::new();
        for base in named.iter().copied().chain(earlier) {
            let is_due = base != image
                && !due.contains(&base)
                && entry.as_ref().is_none_or(|entry| !entry.has_patch_from(base));
            due.extend(is_due.then_some(base));
        }
        if !due.is_empty() || entry.is_none_or(|entry| !entry.is_for_all()) {
            borrowing.ensure(image).await?;
        }
        let mut bases = Vec::new();
        for base in due {
            match borrowing.ensure(base).await {
                Ok(()) => bases.push(base),
                Err(failure) if named.contains(&base) => return Err(failure.during("--from")),
                // It has been pruned.
                Err(failure) if failure.kind == Kind::NotFound => {}
                Err(failure) => {
                    session.output.warn(format!("there is no patch from {}: {failure}", base.short()))
                }
            }
        }
        let (display, output) = (Display::default(), session.output);
        let progress = &|step| match step {
            Step::Packing(done, all) => display.working("packing", done, all),
            Step::Patching(done, all) => display.working("patching", done, all),
        };
        let (library, Self { tags, effort, compression, .. }) = (&agent.library, self);
        let (effort, compression, warn) = (*effort, *compression, &move |warning| output.warn(warning));
        let of_tag = |standing: &Standing| {
            standing.images().into_iter().filter(|&other| other != image).take(DEFAULT_PATCHES)
        };
        let earlier = &Vec::from_iter(named.iter().copied().chain(standings.iter().flat_map(of_tag)));
        Publisher {
            depot,
            library,
            image,
            tags,
            effort,
            compression,
            bases: &bases,
            earlier,
            site,
            progress,
            warn,
        }
        .store()
        .await
    }
}

/// The document has the fields of a push's.
fn print(
    session: &Session,
    depot: &Depot,
    Stored { entry, missing }: &Stored,
    moves: &[Tagged],
    traffic: &Traffic,
    Examined { found, warnings }: Examined,
    began: Instant,
) -> Result<()> {
    let (reused, wire, seconds) =
        (entry.data - missing, traffic.written.bytes(), began.elapsed().as_secs_f64());
    let mut lines = vec![format!("image     {}", entry.image())];
    lines.extend(found.iter().map(|found| format!("found     {found}")));
    lines.push(format!("size      {}, of which {} is data", size(entry.size), size(entry.data)));
    lines.push(format!("reused    {}", size(reused)));
    lines.push(format!("written   {}, for {} of missing blocks", size(wire), size(*missing)));
    for (bases, bytes) in entry.patches() {
        lines.push(format!(
            "patch     {} from {}",
            size(bytes),
            texts(bases.iter().map(|base| base.short())).join(", ")
        ));
    }
    lines.push(format!("time      {seconds:.1} s"));
    lines.push(format!(
        "published in {depot}{}",
        if entry.is_for_all() { "" } else { ", for that site alone" }
    ));
    for Tagged { tag, release, .. } in moves {
        let signed =
            release.as_ref().map_or(String::new(), |release| format!(", signed by {}", release.signers()));
        lines.push(printable(&format!("{tag} now names it{signed}")));
    }
    let bytes = json!({
        "size": entry.size, "data": entry.data, "reused": reused, "missing": missing, "wire": wire, "resumed": 0, "repaired": 0,
        "read": traffic.read.bytes(),
    });
    let document = json!({
        "image": entry.image(), "depot": depot.to_string(), "sites": {}, "failed": {}, "bytes": bytes, "seconds": seconds,
        "requests": traffic.requests(), "patches": patches_json(entry), "behind": [], "found": found, "warnings": warnings,
        "tags": Vec::from_iter(moves.iter().map(|moved| &moved.tag)),
        "releases": Vec::from_iter(moves.iter().filter_map(|moved| moved.release.as_ref()).map(release_json)),
    });
    session.output.print(&document, &lines.join("\n"))
}
