//! Roll-outs as commands and the web page show them.

use std::{collections::BTreeSet, time::Duration};

use blockferry_model::{
    failure::Result,
    ids::ImageId,
    names::{SiteName, TagName},
    time::Timestamp,
};
use blockferry_proto::{self as proto, Assignment};

use crate::{
    catalog::{Transaction, fleet},
    fleet::{
        Sites,
        rollout::{Rollout, State},
    },
};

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
        let lacks = |name: &SiteName| {
            sites.get(name).and_then(|site| rollout.lack(number, name, site)).map(|lack| lack.words)
        };
        let moved = number < *moved as usize;
        let is_new =
            |name: &SiteName| moved && rollout.parts.iter().all(|part| !part.before.contains_key(name));
        let site = |name: &SiteName| proto::rollout::Site {
            name: name.to_string(),
            lacks: lacks(name),
            is_new: is_new(name),
        };
        proto::rollout::Wave { sites: names.iter().map(site).collect(), moved }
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
