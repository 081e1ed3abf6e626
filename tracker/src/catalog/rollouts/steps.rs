//! Takes a roll-out's steps. Each moves all of its tags in one commit.

use std::{collections::BTreeSet, time::Duration};

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, TagName},
    release::Release,
    tag::{Origin, TagMove},
    time::Timestamp,
};

use crate::{
    catalog::{
        Catalog, Transaction, certificates, moves,
        notices::JOBS,
        rows::{ImageRow, JointMoves, TagRow},
        site_moves, tag_rows,
    },
    fleet::{
        Sites,
        rollout::{Part, Rollout, Step, some_of},
    },
};

/// How many of a tag's joint moves are remembered.
const MOST_JOINT: usize = 1024;

/// None if it is no longer as it was `seen`.
pub(in crate::catalog) fn step(
    catalog: &Catalog,
    seen: &Rollout,
    step: Step,
    sites: &Sites,
) -> Result<Option<Rollout>> {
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

pub(super) fn save(txn: &mut Transaction, rollout: Rollout) -> Result<Rollout> {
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
        let from = from.or(row.has_moved_for_all().then_some(part.image));
        moves::record(txn, &mover.of(&part.tag, from, part.image, part.release.clone()), "", Some(row))?;
    }
    Ok(())
}

/// With `releases`, each move needs one. A site keeps the new image if the tag named nothing there, or what no site holds.
pub(super) fn go_back(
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
    origin: Option<Origin>,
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
        (rollout.state.revision, rollout.state.moved_at) = (tag_rows::announce(txn)?, at);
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
