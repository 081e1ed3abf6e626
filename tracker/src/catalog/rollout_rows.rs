//! Finds roll-outs, and the tags and images that they hold.

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    release::Release,
};

use super::{rows::TagRow, tag_rows, transaction::Transaction};
use crate::fleet::rollout::{Part, Rollout, Stage};

pub(crate) fn under_way(txn: &mut Transaction) -> Result<Vec<Rollout>> {
    Ok(txn
        .all::<Rollout>()?
        .into_iter()
        .map(|(_, rollout)| rollout)
        .filter(|rollout| !rollout.state.stage.is_over())
        .collect())
}

pub(crate) fn latest(txn: &mut Transaction, tag: &TagName) -> Result<Rollout> {
    let all = txn.all::<Rollout>()?.into_iter().filter(|(_, rollout)| rollout.has_tag(tag));
    let (key, _) = all
        .max_by_key(|(_, rollout)| rollout.began)
        .ok_or_else(|| Kind::NotFound.because(format!("{tag} has had no roll-out")))?;
    txn.require(&key)
}

/// Beginning a roll-out changes the tags' revision, so a step that has read that cannot overlook one.
pub(super) fn ensure_none_of(txn: &mut Transaction, tag: &TagName) -> Result<()> {
    tag_rows::revision(txn)?;
    let is_in_the_way = |rollout: &Rollout| rollout.has_tag(tag) && rollout.state.stage != Stage::Returning;
    under_way(txn)?.into_iter().find(is_in_the_way).map_or(Ok(()), |rollout| {
        Err(Kind::Conflict.because(format!(
            "{} is rolling {tag} out; see `agent rollout {tag} --status`, or end that with --abort",
            rollout.by
        )))
    })
}

/// A tag's first roll-out has no earlier image to go back to. Its sites keep the failed one, which is for nobody else.
pub(super) fn ensure_not_withdrawn(txn: &mut Transaction, tag: &TagName, row: &TagRow) -> Result<()> {
    if row.has_moved_for_all() {
        return Ok(());
    }
    let has_failed = |Rollout { state, parts, .. }: &Rollout| {
        matches!(state.stage, Stage::Returning | Stage::RolledBack)
            && state.moved_at >= row.set_at
            && parts
                .iter()
                .any(|part| part.tag == *tag && part.image == row.image && part.replaced().is_none())
    };
    if txn.all::<Rollout>()?.iter().any(|(_, rollout)| has_failed(rollout)) {
        return Err(Kind::NotFound.because(format!(
            "the only release of {tag} was rolled back; see `agent rollout {tag} --status`, or name the image"
        )));
    }
    Ok(())
}

/// The tags that roll-outs may yet move to the image, forward or back, each with the release that it would have.
pub(crate) fn awaiting(txn: &mut Transaction, image: ImageId) -> Result<Vec<(TagName, Option<Release>)>> {
    let parts = under_way(txn)?.into_iter().flat_map(|rollout| {
        let goes_forward = rollout.state.stage.goes_forward();
        rollout.parts.into_iter().map(move |part| (goes_forward, part))
    });
    let awaits = |(goes_forward, part): (bool, Part)| match part.image == image {
        true => goes_forward.then_some((part.tag, part.release)),
        false => part.before.values().any(|&before| before == image).then_some((part.tag, None)),
    };
    Ok(parts.filter_map(awaits).collect())
}
