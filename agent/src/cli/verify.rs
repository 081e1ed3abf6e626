//! `agent verify`.

use std::sync::Arc;

use blockferry_host::task::Blocking;
use blockferry_library::{Finding, Library, Verdict, scan::Scanned};
use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
    names::printable,
    units::count,
};
use serde_json::{Value, json};

use super::{Session, progress::Display};
use crate::agent::Agent;

/// Read this site's files again, and withdraw those that changed or vanished
///
/// What cannot be read is reported, and stays as it is.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent verify")]
pub(super) struct Verify {
    /// A uuid, a prefix of one, a name or a tag [default: all that this site holds]
    image: Option<String>,
}

impl Verify {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let agent = if self.image.is_some() || session.expects_a_library() {
            session.holding_agent()?
        } else {
            session.agent()?
        };
        let held = agent.library.blocking(|library| library.records.inventory()).await?.holdings;
        if held.is_empty() && self.image.is_none() {
            session
                .output
                .warn(format!("the library {} holds nothing to verify", agent.library.root().display()));
        }
        let images: Vec<ImageId> = match &self.image {
            None => held.into_keys().collect(),
            Some(reference) => match session.resolve(Some(&agent), reference).await? {
                image if held.contains_key(&image) => vec![image],
                image => return Err(agent.library.directory.not_held(image)),
            },
        };
        let findings = check(&agent, &images).await;
        let writable = agent.library.blocking(|library| Ok(library.directory.is_writable())).await?;
        let tidied = if writable { tidy(&agent, images).await } else { Ok(()) };
        print(session, &findings, if writable { "withdrawn" } else { "differs" })?;
        outcome(&findings).and(tidied)
    }
}

/// What goes wrong with one image keeps no other from being checked.
async fn check(agent: &Agent, images: &[ImageId]) -> Vec<Finding> {
    let unknown = |image, failure| Finding { image, path: None, verdict: Verdict::Unknown(failure) };
    let (mut findings, mut readable) = (Vec::new(), Vec::new());
    for &image in images {
        let read = |scanned: Arc<_>| {
            agent.library.blocking(move |library| library.checks.verify_files(image, &scanned))
        };
        match Display::scanning(&image.short(), Scanned::default(), read).await {
            Ok(found) => {
                findings.extend(found);
                readable.push(image);
            }
            Err(failure) => findings.push(unknown(image, failure)),
        }
    }
    // After the files, which staged images rest on.
    for image in readable {
        if let Err(failure) = restore_manifest(agent, image).await {
            tracing::debug!(%image, "cannot write the manifest again: {failure}");
        }
        let found = agent.library.blocking(move |library| library.checks.verify_staging(image)).await;
        findings.extend(found.unwrap_or_else(|failure| Some(unknown(image, failure))));
    }
    findings
}

/// Only its manifest and the tracker know the size of a staged image.
async fn restore_manifest(agent: &Agent, image: ImageId) -> Result<()> {
    let is_lost =
        move |library: &Library| Ok(library.directory.is_writable() && !library.manifests.is_whole(image));
    if agent.is_alone || !agent.library.blocking(is_lost).await? {
        return Ok(());
    }
    let size = agent.registrar.tracker().image(&image.to_string()).await?.size;
    agent.library.blocking(move |library| library.checks.restore_manifest(image, size)).await
}

async fn tidy(agent: &Agent, images: Vec<ImageId>) -> Result<()> {
    let withdraw = move |library: &Library| {
        let mut readable = images.into_iter().filter(|&image| library.records.get(image).is_ok());
        readable.try_for_each(|image| library.checks.withdraw_spoiled(image))?;
        library.sweeper.sweep()
    };
    agent.library.blocking(withdraw).await?;
    agent.settle().await.map(drop)
}

/// `differs` is the word for what became of a holder that does.
fn print(session: &Session, findings: &[Finding], differs: &str) -> Result<()> {
    let (mut rows, mut text) = (Vec::<Value>::new(), String::new());
    for Finding { image, path, verdict } in findings {
        let (name, problem, shown) = match verdict {
            Verdict::Matches => ("matches", None, "ok".into()),
            Verdict::Differs(how) => ("differs", Some(how), format!("{differs}: {how}")),
            Verdict::Unknown(Failure { message, .. }) => {
                ("unknown", Some(message), format!("could not be checked: {message}"))
            }
        };
        let path = path.as_ref().map(|path| path.display().to_string());
        text += &(printable(&format!("{image}  {}  {shown}", path.as_deref().unwrap_or("(no file)"))) + "\n");
        rows.push(json!({"image": image, "path": path, "verdict": name, "problem": problem}));
    }
    session
        .output
        .print(&json!({"images": rows}), if text.is_empty() { "This site holds no images." } else { &text })
}

fn outcome(findings: &[Finding]) -> Result<()> {
    let differing = findings.iter().filter(|finding| matches!(finding.verdict, Verdict::Differs(_))).count();
    if differing > 0 {
        let holders = count(differing as u64, "holder");
        return Err(Kind::Verification
            .because(format!("{holders} did not match; push or pull again what is still needed")));
    }
    let mut unknown = findings.iter().filter_map(|finding| match &finding.verdict {
        Verdict::Unknown(failure) => Some(failure),
        _ => None,
    });
    let holders = count(unknown.clone().count() as u64, "holder");
    unknown.next().cloned().map_or(Ok(()), |first| {
        Err(first.during(format!("{holders} could not be checked, and nothing was taken away")))
    })
}
