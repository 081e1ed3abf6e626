//! Begins roll-outs, and steers them.

mod describe;
mod steps;

use std::collections::BTreeMap;

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    names::{SiteName, TagName},
    release::Release,
    time::Timestamp,
};
pub(crate) use describe::{describe, recent};
pub(super) use steps::step;
use steps::{go_back, save};
use uuid::Uuid;

use super::{
    fleet,
    handle::Catalog,
    move_requests::{self, TagRequest},
    releases,
    rollout_rows::{ensure_none_of, latest},
    rows::TagRow,
    tag_rows,
    transaction::Transaction,
};
use crate::fleet::{
    Sites,
    rollout::{Gate, Part, Rollout, Stage, State, Step},
    waves,
};

pub(crate) struct Proposal {
    /// One for each tag. They name their images, and no sites.
    pub(crate) parts: Vec<TagRequest>,
    pub(crate) waves: Vec<Vec<String>>,
    pub(crate) gate: Gate,
    pub(crate) tolerance: u32,
}

pub(crate) enum Action {
    /// These are of the wave with that number.
    Checked(u32),
    Approved(u32),
    /// The releases' signatures have been verified.
    Abort {
        reason: String,
        releases: Vec<Release>,
        unsigned: bool,
        undo: bool,
    },
}

/// The flag says that it is new.
pub(crate) fn start(catalog: &Catalog, proposal: &Proposal) -> Result<(Rollout, bool)> {
    let (Proposal { parts: requests, gate, tolerance, .. }, TagRequest { tag, access, by, .. }) =
        (proposal, &proposal.parts[0]);
    let sites = catalog.read(fleet::gather)?;
    let waves =
        waves::resolve(&proposal.waves, &Vec::from_iter(requests.iter().map(|part| &part.tag)), &sites)?;
    check_reach(access, &waves)?;
    catalog.write(|txn| {
        if let Some(rollout) = txn.get::<Rollout>(tag)?
            && is_asked_again(txn, &rollout, proposal, &waves)?
        {
            check_reach(access, &rollout.waves)?;
            return Ok((save(txn, Rollout { tolerance: *tolerance, ..rollout })?, false));
        }
        let mut parts = Vec::new();
        for request @ TagRequest { tag, .. } in requests {
            ensure_none_of(txn, tag)?;
            let row = txn.get::<TagRow>(tag)?;
            let (image, described) = move_requests::target(txn, tag, request.image, row.as_ref(), &[])?;
            row.iter().try_for_each(|row| move_requests::check_sites(txn, request, image, row))?;
            let release = releases::for_move(txn, request, &described, row.as_ref())?;
            if release.is_none() && !request.unsigned {
                move_requests::ensure_unsigned(
                    tag,
                    &Vec::from_iter(waves.iter().flatten().filter_map(|site| row.as_ref()?.at(site))),
                )?;
            }
            parts.push(Part {
                tag: tag.clone(),
                image,
                release,
                before: BTreeMap::new(),
                before_elsewhere: None,
            });
        }
        let (began, (by, access)) = (Timestamp::now(), (by.clone(), access.clone()));
        let state = State { since: began, ..State::default() };
        let rollout = Rollout {
            id: Uuid::new_v4(),
            parts,
            waves: waves.clone(),
            written: proposal.waves.clone(),
            gate: *gate,
            tolerance: *tolerance,
            by,
            access,
            began,
            state,
        };
        txn.put(tag, &rollout);
        tag_rows::announce(txn).map(|_| (rollout, true))
    })
}

/// One that is done counts while there is nothing left to move, since another would take the place of its way back.
fn is_asked_again(
    txn: &mut Transaction,
    rollout: &Rollout,
    proposal: &Proposal,
    waves: &[Vec<SiteName>],
) -> Result<bool> {
    let parts = rollout.parts.iter().map(|part| (&part.tag, Some(part.image)));
    let adds_signatures = !rollout.is_signed() && proposal.parts.iter().any(|part| part.release.is_some());
    Ok(parts.eq(proposal.parts.iter().map(|part| (&part.tag, part.image)))
        && !adds_signatures
        && match rollout.state.stage {
            Stage::Done => rollout.waves == waves && moved_since(txn, rollout)?.is_none(),
            Stage::Returning | Stage::RolledBack => false,
            _ => rollout.written == proposal.waves && rollout.gate == proposal.gate,
        })
}

/// A tag of a roll-out that is done, which something else has moved, or is about to.
fn moved_since<'a>(txn: &mut Transaction, rollout: &'a Rollout) -> Result<Option<&'a TagName>> {
    for Part { tag, .. } in &rollout.parts {
        ensure_none_of(txn, tag)?;
        if txn.get::<TagRow>(tag)?.is_none_or(|row| row.set_at != rollout.state.moved_at) {
            return Ok(Some(tag));
        }
    }
    Ok(None)
}

fn check_reach(access: &Access, waves: &[Vec<SiteName>]) -> Result<()> {
    access
        .iter()
        .try_for_each(|identity| waves.iter().flatten().try_for_each(|site| identity.check_push(site)))
}

/// What is said again changes nothing.
pub(crate) fn steer(
    catalog: &Catalog,
    (access, by): (&Access, &str),
    tag: &TagName,
    id: &str,
    action: &Action,
) -> Result<Rollout> {
    let is_undo = matches!(action, Action::Abort { undo: true, .. });
    let sites = if is_undo { catalog.read(fleet::gather)? } else { Sites::new() };
    catalog.write(|txn| {
        let mut rollout = latest(txn, tag)?;
        check_reach(access, &rollout.waves)?;
        access.iter().try_for_each(|identity| {
            rollout.parts.iter().try_for_each(|part| identity.check_move(&part.tag))
        })?;
        let conflict = |why: &str| Err(Kind::Conflict.because(format!("the roll-out of {tag} {why}")));
        let State { stage, wave: current, .. } = rollout.state;
        match *action {
            _ if rollout.id.to_string() != id => return conflict("has been followed by another"),
            Action::Checked(wave) | Action::Approved(wave) if wave < current || !stage.goes_forward() => {
                return Ok(rollout);
            }
            Action::Checked(wave) | Action::Approved(wave) if wave > current || stage != Stage::Checking => {
                return conflict("is not at its check yet; see --status");
            }
            Action::Checked(_) => rollout.state.is_checked = true,
            Action::Approved(_) => rollout.state.is_approved = true,
            Action::Abort { .. } if matches!(stage, Stage::Returning | Stage::RolledBack) => {
                return Ok(rollout);
            }
            Action::Abort { undo: false, .. } if stage == Stage::Done => {
                return conflict("is done; --undo takes it back");
            }
            Action::Abort { ref reason, ref releases, unsigned, .. } => {
                if stage == Stage::Done {
                    if let Some(tag) = moved_since(txn, &rollout)? {
                        return conflict(&format!(
                            "cannot be undone, since {tag} has moved since; roll out the earlier images"
                        ));
                    }
                    if rollout.parts.iter().all(|part| part.way_back().is_empty()) {
                        return conflict("took the place of no other image, so there is nothing to undo");
                    }
                    rollout.parts.iter_mut().for_each(|part| take_in_latecomers(part, &sites));
                }
                let needs_releases = rollout.is_signed() && !unsigned;
                go_back(txn, &mut rollout, (access, by), needs_releases.then_some(releases))?;
                rollout.take(Step::Return(reason.clone()), Timestamp::now());
            }
        }
        save(txn, rollout)
    })
}

/// A site that has come by the tag since goes back like those of the waves: it keeps its link until it has the earlier image.
fn take_in_latecomers(part: &mut Part, sites: &Sites) {
    let Some(earlier) = part.before_elsewhere else { return };
    for (name, _) in sites.iter().filter(|(_, site)| site.uses(&part.tag, part.image)) {
        part.before.entry(name.clone()).or_insert(earlier);
    }
}
