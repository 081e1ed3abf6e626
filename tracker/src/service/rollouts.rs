//! The calls about roll-outs.

use std::collections::BTreeSet;

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result, ensure, required},
    names::brief,
    release::Release,
};
use blockferry_proto::{
    self as proto, Assignment, StartRolloutRequest, SteerRolloutRequest, steer_rollout_request,
};

use super::{
    herald::Herald,
    shared::SharedCatalog,
    tags::{author, movable},
};
use crate::{
    catalog::{
        fleet,
        move_requests::TagRequest,
        releases, rollout_rows,
        rollouts::{self, Action, Proposal},
    },
    fleet::rollout::{Gate, Rollout, Stage},
};

const MOST_PARTS: usize = 16;
const MOST_WAVES: usize = 256;
const MOST_WORDS: usize = 10_000;

pub(super) async fn start(
    catalog: &SharedCatalog,
    herald: &Herald,
    access: Access,
    request: StartRolloutRequest,
) -> Result<proto::Rollout> {
    let StartRolloutRequest { parts, waves, gate, tolerance, by, unsigned } = request;
    let tags = BTreeSet::from_iter(parts.iter().map(|part| &part.tag)).len();
    if !(1..=MOST_PARTS).contains(&parts.len())
        || tags < parts.len()
        || !(1..=MOST_WAVES).contains(&waves.len())
    {
        return Err(Kind::Usage.because(format!(
            "a roll-out has 1 to {MOST_PARTS} different tags, and 1 to {MOST_WAVES} waves"
        )));
    }
    ensure(waves.iter().map(|wave| wave.sites.len()).sum::<usize>() <= MOST_WORDS, "the waves are too long")?;
    let (by, proto::Gate { check, wait_milliseconds, approval }) =
        (author(&access, &by)?, gate.unwrap_or_default());
    let started = catalog.run(move |catalog| {
        let part = |Assignment { tag, image, release }| {
            let (tag, image) = (movable(&access, &tag)?, Some(required(image)?.id.parse()?));
            let release =
                release.map(|release| releases::verified(release.try_into()?, &tag, &by)).transpose()?;
            let (access, by) = (access.clone(), by.clone());
            Ok(TagRequest {
                tag,
                image,
                expect: None,
                access,
                by,
                id: String::new(),
                release,
                unsigned,
                at: Vec::new(),
            })
        };
        let (parts, waves) = (
            parts.into_iter().map(part).collect::<Result<_>>()?,
            waves.into_iter().map(|wave| wave.sites).collect(),
        );
        rollouts::start(
            catalog,
            &Proposal { parts, waves, gate: Gate { check, wait_milliseconds, approval }, tolerance },
        )
    });
    let (rollout, is_new) = started.await?;
    if is_new {
        herald.rollout(&rollout);
    }
    describe(catalog, rollout).await
}

pub(super) async fn steer(
    catalog: &SharedCatalog,
    herald: &Herald,
    access: Access,
    request: SteerRolloutRequest,
) -> Result<proto::Rollout> {
    let (tag, by) = (movable(&access, &request.tag)?, author(&access, &request.by)?);
    let steered = catalog.run(move |catalog| {
        let action = match required(request.action)? {
            steer_rollout_request::Action::Checked(wave) => Action::Checked(wave),
            steer_rollout_request::Action::Approved(wave) => Action::Approved(wave),
            steer_rollout_request::Action::Abort(steer_rollout_request::Abort {
                reason,
                releases,
                unsigned,
                undo,
            }) => {
                ensure(releases.len() <= MOST_WORDS, "there are too many releases")?;
                let verify = |release: proto::Release| {
                    let release = Release::try_from(release)?;
                    let tag = release.statement.tag.clone();
                    releases::verified(release, &tag, &by)
                };
                Action::Abort {
                    reason: brief(&reason),
                    releases: releases.into_iter().map(verify).collect::<Result<_>>()?,
                    unsigned,
                    undo,
                }
            }
        };
        if let Action::Approved(wave) = action {
            tracing::info!(by, "wave {} of {tag} is approved", wave.saturating_add(1));
        }
        rollouts::steer(catalog, (&access, &by), &tag, &request.id, &action)
    });
    let rollout = steered.await?;
    if rollout.state.stage == Stage::Returning {
        herald.rollout(&rollout);
    }
    describe(catalog, rollout).await
}

pub(super) async fn get(catalog: &SharedCatalog, tag: &str) -> Result<proto::Rollout> {
    let tag = tag.parse()?;
    describe(catalog, catalog.read(move |txn| rollout_rows::latest(txn, &tag)).await?).await
}

async fn describe(catalog: &SharedCatalog, rollout: Rollout) -> Result<proto::Rollout> {
    catalog
        .read(move |txn| fleet::gather(txn).and_then(|sites| rollouts::describe(txn, &rollout, &sites)))
        .await
}
