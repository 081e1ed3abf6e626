//! Begins roll-outs, takes their steps, and describes them. Each step moves all of a roll-out's tags in one commit.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    release::Release,
    tag::TagMove,
    time::Timestamp,
};
use blockferry_proto::{self as proto, Assignment};
use uuid::Uuid;

use super::{
    certificates, fleet,
    handle::Catalog,
    moves::{self, TagRequest},
    notices::JOBS,
    releases,
    rows::{ImageRow, JointMoves, TagRow},
    site_moves, tags,
    transaction::Transaction,
};
use crate::fleet::{
    Sites,
    rollout::{Gate, Part, Rollout, Stage, State, Step, some_of},
    waves,
};

/// How many of a tag's joint moves are remembered.
const MOST_JOINT: usize = 1024;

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
    tags::revision(txn)?;
    let is_in_the_way = |rollout: &Rollout| rollout.has_tag(tag) && rollout.state.stage != Stage::Returning;
    under_way(txn)?.into_iter().find(is_in_the_way).map_or(Ok(()), |rollout| {
        Err(Kind::Conflict.because(format!(
            "{} is rolling {tag} out; see `agent rollout {tag} --status`, or end that with --abort",
            rollout.by
        )))
    })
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
            let (image, described) = moves::target(txn, tag, request.image, row.as_ref(), &[])?;
            row.iter().try_for_each(|row| moves::check_sites(txn, request, image, row))?;
            let release = releases::for_move(txn, request, &described, row.as_ref())?;
            if release.is_none() && !request.unsigned {
                moves::ensure_unsigned(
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
        moves::announce(txn).map(|_| (rollout, true))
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

/// None if it is no longer as it was `seen`.
pub(super) fn step(catalog: &Catalog, seen: &Rollout, step: Step, sites: &Sites) -> Result<Option<Rollout>> {
    catalog.write(|txn| {
        let Some(mut rollout) = txn.get::<Rollout>(&seen.parts[0].tag)?.filter(|rollout| rollout == seen)
        else {
            return Ok(None);
        };
        let author = (&seen.access, seen.by.as_str());
        match step {
            Step::Move => {
                let (wave, mover) = (seen.current_wave(), Mover::begin(txn, &mut rollout, author)?);
                for part in &mut rollout.parts {
                    let named = txn
                        .get::<TagRow>(&part.tag)?
                        .map(|row| row.images_at(wave.iter()))
                        .unwrap_or_default();
                    part.before.extend(named.iter().map(|(&site, &image)| (site.clone(), image)));
                    let moved =
                        mover.of(&part.tag, named.values().next().copied(), part.image, part.release.clone());
                    site_moves::record(txn, &moved, "", wave)?;
                }
            }
            Step::Finish => finish(txn, &mut rollout, author, sites)?,
            Step::Return(_) => go_back(txn, &mut rollout, author, None)?,
            Step::Check | Step::NextWave | Step::Halt(_) | Step::End => {}
        }
        rollout.take(step.clone(), Timestamp::now());
        save(txn, rollout).map(Some)
    })
}

fn save(txn: &mut Transaction, rollout: Rollout) -> Result<Rollout> {
    txn.put(&rollout.parts[0].tag, &rollout);
    txn.notify(JOBS);
    Ok(rollout)
}

/// The tags move for all other sites too, unless that would touch a site which was in no wave.
fn finish(
    txn: &mut Transaction,
    rollout: &mut Rollout,
    author: (&Access, &str),
    sites: &Sites,
) -> Result<()> {
    let (members, mut left_out) = (BTreeSet::from_iter(rollout.waves.iter().flatten()), BTreeSet::new());
    for Part { tag, image, .. } in &rollout.parts {
        let named =
            txn.require::<TagRow>(tag)?.images_at(sites.keys().filter(|site| !members.contains(site)));
        left_out.extend(
            named
                .into_iter()
                .filter(|(site, there)| there != image && sites[site].uses(tag, *there))
                .map(|(site, _)| site),
        );
    }
    if !left_out.is_empty() {
        rollout.state.remark =
            format!("; the tag stays as it was at {}, and for new sites", some_of(&Vec::from_iter(left_out)));
        return Ok(());
    }
    if author.0.as_ref().is_some_and(|identity| identity.sites.is_limit()) {
        return Ok(());
    }
    let mover = Mover::begin(txn, rollout, author)?;
    for part in &mut rollout.parts {
        let mut row = txn.require::<TagRow>(&part.tag)?;
        // The waves may have taken the place of all that named the earlier image.
        let from = if row.image == part.image { part.replaced() } else { Some(row.image) };
        (part.before_elsewhere, row.image) = (from, from.unwrap_or(row.image));
        moves::record(
            txn,
            &mover.of(&part.tag, from.or(Some(part.image)), part.image, part.release.clone()),
            "",
            Some(row),
        )?;
    }
    Ok(())
}

/// With `releases`, each move needs one. A site keeps the new image if the tag named nothing there, or what no site holds.
fn go_back(
    txn: &mut Transaction,
    rollout: &mut Rollout,
    author: (&Access, &str),
    releases: Option<&Vec<Release>>,
) -> Result<()> {
    let mover = Mover::begin(txn, rollout, author)?;
    for part @ Part { tag, image, release, .. } in &rollout.parts {
        for (earlier, sites) in part.way_back() {
            let Some(ImageRow { root, .. }) = txn.get(&earlier)? else { continue };
            let fits = |Release { statement, .. }: &&Release| {
                (&statement.tag, statement.seal, statement.size) == (tag, root.seal(), root.size)
                    && release.iter().all(|release| statement.may_follow(&release.statement))
            };
            let unsigned = || {
                Kind::Denied.because(format!(
                    "the roll-out of {tag} is signed; give --sign KEY to go back, or --unsigned"
                ))
            };
            let signed = releases
                .map(|releases| releases.iter().find(fits).cloned().ok_or_else(unsigned))
                .transpose()?;
            let moved =
                TagMove { rollback: earlier != *image, ..mover.of(tag, Some(*image), earlier, signed) };
            if sites.is_empty() {
                let row = txn.get(tag)?;
                moves::record(txn, &moved, "", row)?;
            } else {
                site_moves::record(txn, &moved, "", &sites)?;
            }
        }
    }
    Ok(())
}

/// Gives the moves of one step one date, by which a site knows that they belong together.
struct Mover {
    by: String,
    at: Timestamp,
    origin: Option<blockferry_model::tag::Origin>,
}

impl Mover {
    fn begin(txn: &mut Transaction, rollout: &mut Rollout, (access, by): (&Access, &str)) -> Result<Self> {
        let tags = Vec::from_iter(rollout.parts.iter().map(|part| &part.tag));
        let latest =
            txn.get_many::<TagRow>(tags.iter().copied())?.into_iter().flatten().map(|row| row.set_at).max();
        let at = Timestamp::now().max(latest.unwrap_or_default() + Duration::from_millis(1));
        for &tag in tags.iter().filter(|_| tags.len() > 1) {
            let JointMoves(dates) = txn.get(tag)?.unwrap_or_default();
            txn.put(tag, &JointMoves(dates.into_iter().rev().take(MOST_JOINT).chain([at]).collect()));
        }
        (rollout.state.revision, rollout.state.moved_at) = (moves::announce(txn)?, at);
        Ok(Self { by: by.into(), at, origin: certificates::origin(txn, access)? })
    }

    fn of(&self, tag: &TagName, from: Option<ImageId>, to: ImageId, release: Option<Release>) -> TagMove {
        let (by, origin) = (self.by.clone(), self.origin.clone());
        TagMove {
            tag: tag.clone(),
            from,
            to,
            by,
            at: self.at,
            rollback: false,
            release,
            sites: Patterns::default(),
            origin,
        }
    }
}

/// Those that are under way, or have ended within a day.
pub(crate) fn recent(txn: &mut Transaction) -> Result<Vec<proto::Rollout>> {
    let mut all = txn.all::<Rollout>()?;
    all.retain(|(_, Rollout { state, .. })| {
        !state.stage.is_over() || !(state.since + Duration::from_secs(24 * 60 * 60)).has_passed()
    });
    let sites = if all.is_empty() { Sites::new() } else { fleet::gather(txn)? };
    all.iter().map(|(_, rollout)| describe(txn, rollout, &sites)).collect()
}

pub(crate) fn describe(txn: &mut Transaction, rollout: &Rollout, sites: &Sites) -> Result<proto::Rollout> {
    let (now, State { stage, wave, moved, .. }) = (Timestamp::now(), &rollout.state);
    let mut assign = |(tag, image): (&TagName, ImageId)| {
        Ok(Assignment { tag: tag.to_string(), image: Some(fleet::named(txn, image)?), release: None })
    };
    let returns = BTreeSet::from_iter(
        rollout
            .parts
            .iter()
            .flat_map(|part| part.way_back().into_iter().map(|(image, _)| (&part.tag, image))),
    );
    let describe_wave = |(number, names): (usize, &Vec<SiteName>)| {
        let lacks =
            |name| sites.get(name).and_then(|site| rollout.lack(number, name, site)).map(|lack| lack.words);
        let sites =
            names.iter().map(|name| proto::rollout::Site { name: name.to_string(), lacks: lacks(name) });
        proto::rollout::Wave { sites: sites.collect(), moved: number < *moved as usize }
    };
    Ok(proto::Rollout {
        id: rollout.id.to_string(),
        parts: rollout.parts.iter().map(|part| assign((&part.tag, part.image))).collect::<Result<_>>()?,
        returns: returns.into_iter().map(assign).collect::<Result<_>>()?,
        waves: rollout.waves.iter().enumerate().map(describe_wave).collect(),
        wave: *wave,
        stage: stage.name().into(),
        summary: rollout.summary(sites, now),
        awaits_check: rollout.awaits_check() && rollout.waits_until(now).is_none(),
        awaits_approval: rollout.awaits_approval(),
        signed: rollout.is_signed(),
        by: rollout.by.clone(),
        began: rollout.began.0,
    })
}
