//! The options that say how to read what `add` and `push` are given.

use std::{path::PathBuf, sync::Arc};

use blockferry_disk::{Contents, Declared, layer};
use blockferry_host::task::Blocking;
use blockferry_library::{Added, Addition, Layer, Library, Taken, scan::Scanned};
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    image::Description,
    names::ImageName,
};

use super::{Session, source::Source};
use crate::{agent::Agent, download::Checksum, export::Cursor};

#[derive(clap::Args)]
pub(super) struct InputOptions {
    /// What the file is; remembered for its path. A raw disk is never looked into [default: auto]
    #[arg(long)]
    pub(super) format: Option<Declared>,

    /// The file in a tar or a zip archive that is the disk [default: the one that plainly is]
    #[arg(long, value_name = "NAME")]
    member: Option<PathBuf>,

    /// Also read backing files, data files and extents from under this directory; may be repeated
    #[arg(long, value_name = "DIR")]
    allow_backing: Vec<PathBuf>,

    /// The image that a layer is applied to [default: the one that its header names]
    #[arg(long, value_name = "IMAGE")]
    parent: Option<String>,

    /// Give the library its own copy, by reflink where it can
    #[arg(long)]
    copy: bool,

    /// Leave out swap, and the blocks that ext4, XFS and FAT have freed. The library keeps the result as a copy
    #[arg(long)]
    trim: bool,

    /// Refuse the file unless this is its sha256 or sha512, before any unpacking
    #[arg(long, value_name = "sha256:HEX")]
    pub(super) checksum: Option<Checksum>,
}

/// A file that is now in the library, and what its user should know of it.
pub(super) struct Accepted {
    pub(super) image: ImageId,
    pub(super) added: Added,
    /// None if the disk could not be looked into, of which a warning tells.
    pub(super) found: Option<Contents>,
    pub(super) warnings: Vec<String>,
}

impl Accepted {
    fn examine(library: &Library, mut added: Added, name: &str, declared: Declared) -> Result<Self> {
        let mut warnings = std::mem::take(&mut added.warnings);
        let (image, found) = (added.image, library.intake.contents(added.image));
        let unmeant = declared == Declared::Auto && library.manifests.open(image)?.root().size == 0;
        library.records.update(image, |record| {
            record.unmeant = unmeant;
            Ok(())
        })?;
        warnings.extend(match &found {
            _ if unmeant => {
                Some(format!("{name} is empty, so it moves no tag; give `--format raw` if that is meant"))
            }
            Ok(found) => found.warning(name),
            Err(failure) => {
                Some(format!("could not look for partitions and file systems in {name}: {failure}"))
            }
        });
        Ok(Self { image, added, found: found.ok(), warnings })
    }
}

impl InputOptions {
    pub(super) fn are_given(&self) -> bool {
        self.format.is_some()
            || self.member.is_some()
            || !self.allow_backing.is_empty()
            || self.parent.is_some()
            || self.copy
            || self.trim
            || self.checksum.is_some()
    }

    /// Takes a file into the library. It gets the file's name if neither the user nor a layer gives one.
    pub(super) async fn take(
        &self,
        session: &Session,
        agent: &Agent,
        source: &Source,
        description: Description,
        scanned: Arc<Scanned>,
    ) -> Result<Accepted> {
        let (name, default_name) = (source.name(), source.image_name());
        let named = |name: Option<ImageName>| {
            let mut named = description.clone();
            named.names.extend(name.filter(|_| description.names.is_empty()));
            named
        };
        let addition = Addition {
            path: source.given.clone(),
            download: source.download(),
            declared: self.format,
            member: self.member.clone(),
            allowed: self.allow_backing.clone(),
            description: named(default_name.clone()),
            copy: self.copy,
            trim: self.trim,
            must_be_layer: self.parent.is_some(),
        };
        let counter = scanned.clone();
        let (added, declared) =
            match agent.library.blocking(move |library| library.intake.add(addition, &counter)).await? {
                Taken::Image { added, declared } => (added, declared),
                Taken::Layer(layer) => {
                    let own_name = layer.header.name.as_ref().and_then(|name| name.parse().ok());
                    let added =
                        self.apply(session, agent, *layer, named(own_name.or(default_name)), scanned).await?;
                    (added, Declared::Hyperlayer)
                }
            };
        agent.library.blocking(move |library| Accepted::examine(library, added, &name, declared)).await
    }

    async fn apply(
        &self,
        session: &Session,
        agent: &Agent,
        layer: Layer,
        description: Description,
        scanned: Arc<Scanned>,
    ) -> Result<Added> {
        let given = match (&self.parent, &layer.header.parent) {
            (Some(reference), _) => Some(session.resolve(Some(agent), reference).await?),
            (None, Some(named)) if named.parse::<ImageId>().is_err() && !session.is_alone() => {
                known_as(session, named).await?
            }
            (None, _) => None,
        };
        let parent =
            match layer.header.choose_parent(given, &layer.name)? {
                Some(parent) => {
                    let opened = agent.open(parent).await;
                    Some(opened.map_err(|failure| {
                        failure.during(format!("{} needs its parent {parent}", layer.name))
                    })?)
                }
                None => None,
            };
        let _stop = parent.as_ref().map(|parent| parent.stop.clone().drop_guard());
        let fill = move |layer: &mut Layer, file: &_, path: &_| {
            parent.iter().try_for_each(|parent| parent.write_raw(file, path))?;
            let mut cursor = parent.as_ref().map(Cursor::new);
            let read = |offset, buffer: &mut [u8]| {
                cursor.iter_mut().try_for_each(|cursor| cursor.read(offset, buffer))
            };
            layer::apply(layer, read, file, path)
        };
        let trim = self.trim;
        agent
            .library
            .blocking(move |library| library.intake.add_layer(layer, fill, description, trim, &scanned))
            .await
    }
}

/// The one image that another tool's header means by a name or a printed prefix. Such a layer has no seal to show a
/// wrong parent, so a tag, which moves, is not followed, nor is a prefix that could fit by chance.
async fn known_as(session: &Session, named: &str) -> Result<Option<ImageId>> {
    let image = match session.tracker.image(named).await {
        Err(failure) if matches!(failure.kind, Kind::NotFound | Kind::Usage) => return Ok(None),
        found => found?,
    };
    let by_prefix = named.len() >= ImageId::SHORT && image.id.to_string().starts_with(named);
    Ok((by_prefix || image.description.answers_to(named)).then_some(image.id))
}
