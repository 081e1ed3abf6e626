//! A roll-out as text and as JSON.

use blockferry_common::cli::{failure_json, table};
use blockferry_model::{
    failure::{Failure, Result},
    names::brief,
    time::Timestamp,
};
use blockferry_proto::{Assignment, NamedImage, Rollout, rollout::Wave};
use serde_json::{Value, json};

use crate::cli::Session;

pub(super) fn summary(rollout: &Rollout) -> String {
    brief(&rollout.summary)
}

/// The command then ends with the `failure`.
pub(super) fn print(session: &Session, rollout: &Rollout, failure: Option<Failure>) -> Result<()> {
    let (began, has_returned) = (
        Timestamp(rollout.began).to_string(),
        ["returning", "rolled-back"].contains(&rollout.stage.as_str()),
    );
    let shown = |part: &Assignment| {
        brief(&format!("{} to {}", part.tag, part.image.as_ref().map(NamedImage::shown).unwrap_or_default()))
    };
    let rows = (1..).zip(&rollout.waves).flat_map(|(number, Wave { sites, moved }): (u32, _)| {
        sites.iter().map(move |site| {
            let state = match (moved, has_returned) {
                (true, false) => "moved",
                (true, true) if site.is_new => "keeps it",
                (true, true) => "moved back",
                (false, _) => "not moved",
            };
            vec![
                number.to_string(),
                brief(&site.name),
                state.into(),
                brief(site.lacks.as_deref().unwrap_or_default()),
            ]
        })
    });
    let text = format!(
        "{}, by {} at {began}\n\n{}\n\n{}",
        Vec::from_iter(rollout.parts.iter().map(shown)).join(", "),
        brief(&rollout.by),
        table(&[">WAVE", "SITE", "TAG", ""], rows),
        summary(rollout)
    );
    let part = |Assignment { tag, image, .. }: &Assignment| json!({"tag": tag, "image": image.as_ref().map(|image| &image.id), "name": image.as_ref().and_then(|image| image.name.as_ref())});
    let wave = |Wave { sites, moved }: &Wave| json!({"moved": *moved && !has_returned, "sites": Value::from_iter(sites.iter().map(|site| json!({"site": site.name, "lacks": site.lacks})))});
    let parts = Value::from_iter(rollout.parts.iter().map(part));
    let mut document = json!({
        "rollout": rollout.id, "tag": parts[0]["tag"], "image": parts[0]["image"], "parts": parts, "stage": rollout.stage,
        "summary": rollout.summary, "wave": rollout.wave + 1, "waves": Value::from_iter(rollout.waves.iter().map(wave)), "by": rollout.by,
        "began": began, "awaits_check": rollout.awaits_check, "awaits_approval": rollout.awaits_approval,
    });
    failure.iter().for_each(|failure| document["error"] = failure_json(failure));
    session.output.print(&document, &text)?;
    failure.map_or(Ok(()), Err)
}
