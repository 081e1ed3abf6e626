//! `agent status` and `agent list`.

use std::{collections::BTreeMap, time::Duration};

use blockferry_common::cli::{release_json, table};
use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    failure::{Kind, Result},
    ids::{ImageId, texts},
    image::{Image, Status},
    names::{LabelKey, LabelValue, SiteName, parse_label, printable},
    report::UnfinishedHook,
    units::{count, size},
};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use serde_json::{Value, json};

use super::{Session, summary::presence_json};
use crate::agent::Agent;

const LOOK_EVERY: Duration = Duration::from_millis(200);

/// Show an image's status at every site
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent status web:stable --wait available --at paris --timeout 10m")]
pub(super) struct ShowStatus {
    /// A uuid, a prefix of one, a name or a tag
    image: String,

    /// Wait until it has this status, or a better one
    #[arg(long, value_name = "STATUS", value_parser = PossibleValuesParser::new(Status::ALL.map(Status::name)).try_map(|name| name.parse::<Status>()))]
    wait: Option<Status>,

    /// The site to wait for; may be repeated [default: this site if it runs a daemon, or the tracker's own]
    #[arg(long, value_name = "SITE", requires = "wait")]
    at: Vec<SiteName>,

    /// Give up after this long
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration, requires = "wait")]
    timeout: Option<Duration>,
}

/// List the images that the tracker knows, and where each is. With --depot, those of this site
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent list --label commit=abc123")]
pub(super) struct List {
    /// Only images with this label; may be repeated
    #[arg(long = "label", value_name = "KEY=VALUE", value_parser = parse_label)]
    labels: Vec<(LabelKey, LabelValue)>,

    /// Only images that are at this site
    #[arg(long, value_name = "SITE")]
    at: Option<SiteName>,
}

fn image_json(image: &Image) -> Value {
    let sites: BTreeMap<_, _> =
        image.sites.iter().map(|(site, presence)| (site, presence_json(presence))).collect();
    json!({
        "image": image.id, "name": image.description.name(), "names": image.description.names, "size": image.size,
        "data": image.data, "labels": image.description.labels, "tags": image.tags, "added": image.added.to_string(),
        "sites": sites,
    })
}

impl ShowStatus {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let agent = session.synced_agent().await?;
        session.warn_of_unknown_sites(&self.at).await?;
        if self.wait.is_none() {
            session.warn_of_mistaken_site("the status is shown for every site").await?;
        }
        let image = match self.wait {
            None => Some(self.look(session, agent.as_ref()).await?),
            Some(wanted) => self.wait_for(wanted, session, agent.as_ref()).await?,
        };
        let Some(image) = image else {
            if self.image.parse::<ImageId>().is_err() {
                session.output.warn(format!("no image is known as {}", printable(&self.image)));
            }
            let document = json!({"image": self.image.parse::<ImageId>().ok(), "sites": {}});
            return session.output.print(&document, &format!("no site holds {}", printable(&self.image)));
        };
        let mut lines = vec![format!("image   {}", image.id)];
        let labels: Vec<_> =
            image.description.labels.iter().map(|(key, value)| format!("{key}={value}")).collect();
        for (heading, items) in
            [("names", texts(&image.description.names)), ("tags", texts(&image.tags)), ("labels", labels)]
        {
            lines.extend((!items.is_empty()).then(|| format!("{heading:8}{}", items.join(", "))));
        }
        let releases = if session.is_alone() {
            Vec::new()
        } else {
            session.tracker.releases(image.id).await?.unwrap_or_default().current
        };
        lines.extend(
            releases
                .iter()
                .map(|release| format!("signed  as {} by {}", release.statement.tag, release.signers())),
        );
        lines.push(format!("size    {}, of which {} is data\n", size(image.size), size(image.data)));
        let rows = image.sites.iter().map(|(site, presence)| {
            let status = format!("{}{}", presence.status, if presence.staged { " (staged)" } else { "" });
            vec![site.to_string(), status, presence.path.clone().unwrap_or_default()]
        });
        lines.push(table(&["SITE", "STATUS", "PATH"], rows));
        let hooks = if session.is_alone() { Vec::new() } else { session.tracker.hooks(image.id).await? };
        lines.extend(hooks.iter().map(|(site, UnfinishedHook { tag, failure, .. })| {
            let running = tag.as_ref().map_or("its --on-available command is running".into(), |tag| {
                format!("its --on-move command is running for {tag}")
            });
            format!("{site}: {}", failure.as_ref().unwrap_or(&running))
        }));
        let mut document = image_json(&image);
        document["hooks"] = hooks
            .iter()
            .map(|(site, hook)| json!({"site": site, "tag": hook.tag, "failure": hook.failure}))
            .collect();
        document["releases"] = releases.iter().map(release_json).collect();
        session.output.print(&document, &lines.join("\n"))
    }

    async fn look(&self, session: &Session, agent: Option<&Agent>) -> Result<Image> {
        let image = session.resolve(agent, &self.image).await?;
        if !session.is_alone() {
            return session.tracker.image(&image.to_string()).await;
        }
        let found = images_here(session).await?.into_iter().find(|held| held.id == image);
        found.ok_or_else(|| Kind::NotFound.because(format!("this site does not hold {image}")))
    }

    /// An image that no site holds, because it has yet to be added or has left, is absent everywhere.
    async fn wait_for(
        &self,
        wanted: Status,
        session: &Session,
        agent: Option<&Agent>,
    ) -> Result<Option<Image>> {
        let sites =
            if self.at.is_empty() { vec![site_to_watch(session, agent).await?] } else { self.at.clone() };
        let reached = |image: Option<&Image>, site| {
            let status =
                image.and_then(|image| image.sites.get(site)).map_or(Status::Absent, |there| there.status);
            if wanted == Status::Absent { status == wanted } else { status >= wanted }
        };
        let wait = async {
            loop {
                let image = match session.patience.persist(|| self.look(session, agent)).await {
                    Err(failure) if failure.kind == Kind::NotFound => None,
                    found => Some(found?),
                };
                session.patience.made_contact();
                if sites.iter().all(|site| reached(image.as_ref(), site)) {
                    return Ok(image);
                }
                tokio::time::sleep(LOOK_EVERY).await;
            }
        };
        let timeout = self.timeout.unwrap_or(Duration::MAX);
        tokio::time::timeout(timeout, wait).await.map_err(|_| {
            let (sites, waited) = (texts(&sites).join(", "), humantime::format_duration(timeout));
            Kind::Interrupted
                .because(format!("timed out: {} is not {wanted} at {sites} after {waited}", self.image))
        })?
    }
}

/// What the library alone says, for a site with no tracker.
async fn images_here(session: &Session) -> Result<Vec<Image>> {
    let Some(agent) = session.existing_agent()? else { return Ok(Vec::new()) };
    let describe = |library: &Library| {
        let (inventory, tags) = (library.records.inventory()?, library.tags.images()?);
        let images = inventory.records.iter().map(|(&id, record)| {
            let (size, data) =
                library.manifests.open(id).and_then(|manifest| manifest.size_and_data()).unwrap_or_default();
            let tags = tags.iter().filter(|(_, image)| **image == id).map(|(tag, _)| tag.clone()).collect();
            let sites = [(library.name().site.clone(), inventory.holdings[&id].presence())].into();
            Image {
                id,
                size,
                data,
                description: record.description.clone(),
                tags,
                added: record.added,
                sites,
            }
        });
        Ok(images.collect::<Vec<_>>())
    };
    let mut images = agent.library.blocking(describe).await?;
    images.sort_by_key(|image| image.added);
    Ok(images)
}

async fn site_to_watch(session: &Session, agent: Option<&Agent>) -> Result<SiteName> {
    if session.is_alone() {
        return Ok(session.agent()?.library.name().site.clone());
    }
    let own = agent.map(|agent| &agent.library.name().site).or(session.site.as_ref());
    let sites = session.tracker.sites().await?;
    let own_daemon =
        sites.iter().find(|site| site.daemon && own.is_some_and(|own| own.as_str() == site.name));
    session.patience.made_contact();
    let site = own_daemon.or(sites.iter().find(|site| site.is_default));
    if let (Some(typed), None, Some(site), false) =
        (session.typed_site(), own_daemon, site, session.library_is_named)
    {
        session
            .output
            .warn(format!("{typed} runs no daemon, so this waits for {}; --at names another", site.name));
    }
    site.ok_or_else(|| Kind::Usage.because("name the site to wait for with --at"))?.name.parse()
}

impl List {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        session.synced_agent().await?;
        session.warn_of_unknown_sites(self.at.as_slice()).await?;
        session.warn_of_mistaken_site("--at lists the images of one site").await?;
        let mut images =
            if session.is_alone() { images_here(session).await? } else { session.tracker.images().await? };
        for image in &mut images {
            image.sites.retain(|_, presence| presence.status != Status::Absent);
        }
        let known = images.len();
        images.retain(|image| {
            self.labels.iter().all(|(key, value)| image.description.labels.get(key) == Some(value))
                && self.at.as_ref().is_none_or(|site| image.sites.contains_key(site))
        });
        let rows = images.iter().map(|image| {
            let sites: Vec<_> =
                image.sites.iter().map(|(site, presence)| format!("{site}: {}", presence.status)).collect();
            let name = image.description.name().map_or(String::new(), ToString::to_string);
            vec![
                image.id.to_string(),
                name,
                size(image.size),
                size(image.data),
                texts(&image.tags).join(" "),
                sites.join(", "),
            ]
        });
        let text = match images.len() {
            0 if known == 0 => "No images. `agent add FILE` adds one.".into(),
            0 => format!("No match among {}.", count(known as u64, "image")),
            _ => table(&["IMAGE", "NAME", ">SIZE", ">DATA", "TAGS", "SITES"], rows),
        };
        session.output.print(&json!({"images": images.iter().map(image_json).collect::<Vec<_>>()}), &text)
    }
}
