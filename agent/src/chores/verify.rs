//! Reads a library's files again, and withdraws those that changed or vanished.

use blockferry_host::task::Blocking;
use blockferry_library::{Finding, Library, Verdict};
use blockferry_model::{
    chore::{Fate, Item, Outcome},
    failure::{Kind, Result},
    ids::ImageId,
    units::count,
};

use crate::agent::Agent;

/// One image, or all. `read` checks the files of one.
pub(crate) async fn verify(
    agent: &Agent,
    only: Option<ImageId>,
    read: impl AsyncFn(ImageId) -> Result<Vec<Finding>>,
) -> Result<Outcome> {
    let held = agent.library.blocking(|library| library.records.inventory()).await?.holdings;
    let images = match only {
        None => held.into_keys().collect(),
        Some(image) if held.contains_key(&image) => vec![image],
        Some(image) => return Err(agent.library.directory.not_held(image)),
    };
    let warnings = Vec::from_iter(
        images
            .is_empty()
            .then(|| format!("the library {} holds nothing to verify", agent.library.root().display())),
    );
    let findings = check(agent, &images, read).await;
    let writable = agent.library.blocking(|library| Ok(library.directory.is_writable())).await?;
    let tidied = if writable { tidy(agent, images).await } else { Ok(()) };
    let failure = outcome(&findings).and(tidied).err();
    let item = |Finding { image, path, verdict }| {
        let fate = match verdict {
            Verdict::Matches => Fate::Done,
            Verdict::Differs(how) => Fate::Differs(how),
            Verdict::Unknown(failure) => Fate::Left(failure.message),
        };
        Item { image, name: None, path: path.map(|path| path.display().to_string()), fate }
    };
    Ok(Outcome { items: findings.into_iter().map(item).collect(), warnings, failure })
}

/// What goes wrong with one image keeps no other from being checked.
async fn check(
    agent: &Agent,
    images: &[ImageId],
    read: impl AsyncFn(ImageId) -> Result<Vec<Finding>>,
) -> Vec<Finding> {
    let unknown = |image, failure| Finding { image, path: None, verdict: Verdict::Unknown(failure) };
    let (mut findings, mut readable) = (Vec::new(), Vec::new());
    for &image in images {
        match read(image).await {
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
