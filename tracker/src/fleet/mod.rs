//! Decides how sites converge on what they should have, with no I/O. `docs/design.md` has the rules.
//!
//! The catalog gathers the [`Sites`] as they are. From those alone, `rollout` says what a roll-out does next, and
//! `schedule` which transfers begin.

pub(crate) mod rollout;
pub(crate) mod schedule;
#[cfg(test)]
mod simulation;
pub(crate) mod waves;

use std::collections::BTreeMap;

use blockferry_model::{
    failure::Failure,
    holding::{Holding, Holdings},
    ids::{ImageId, TransferId},
    names::{LabelKey, LabelValue, SiteName, TagName},
    release::Refusals,
    report::Report,
    time::Timestamp,
};

/// Those that have a daemon, live or not.
pub(crate) type Sites = BTreeMap<SiteName, Site>;

#[derive(Clone, Default)]
pub(crate) struct Site {
    pub(crate) is_live: bool,
    pub(crate) is_dialable: bool,
    pub(crate) last_seen: Timestamp,
    pub(crate) labels: BTreeMap<LabelKey, LabelValue>,
    pub(crate) holdings: Holdings,
    /// None from a daemon of the first release.
    pub(crate) report: Option<Report>,
    /// How far its links have followed the tracker, and the tags that they have not.
    pub(crate) tags_revision: u64,
    pub(crate) refusals: Refusals,
    /// The tags whose images it is to be brought, and that keep their links until then.
    pub(crate) converges_on: BTreeMap<TagName, ImageId>,
    pub(crate) errands: BTreeMap<ImageId, Errand>,
}

/// The tracker's own effort to bring an image to a site. It ends when a transfer has succeeded, hook and all.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Errand {
    /// The one that is running.
    pub(crate) transfer: Option<TransferId>,
    /// Who sends for it, or did for the last. With none, the plan chooses.
    pub(crate) source: Option<SiteName>,
    pub(crate) failure: Option<Failure>,
    pub(crate) failures: u32,
    pub(crate) retry_at: Timestamp,
}

/// What stands between a site and a tag's naming an image there.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Lack {
    pub(crate) words: String,
    /// Waiting will not mend it.
    pub(crate) is_fatal: bool,
}

impl Lack {
    fn passing(words: impl Into<String>) -> Self {
        Self { words: words.into(), is_fatal: false }
    }
}

impl Site {
    pub(crate) fn ignores(&self, tag: &TagName) -> bool {
        self.report.as_ref().is_some_and(|report| report.ignores(tag))
    }

    pub(crate) fn holds(&self, image: ImageId) -> bool {
        self.holdings.get(&image).is_some_and(Holding::is_sound)
    }

    /// Whether a link may lead to it.
    pub(crate) fn is_ready_for(&self, image: ImageId) -> bool {
        matches!(self.holdings.get(&image), Some(Holding::Available { .. }))
            && !self.errands.contains_key(&image)
            && self.report.iter().all(|report| report.hook(None, image).is_none())
    }

    /// Whether a move of the tag at all sites would concern it, while that names `current` there.
    pub(crate) fn uses(&self, tag: &TagName, current: ImageId) -> bool {
        match &self.report {
            Some(report) => {
                !report.ignores(tag)
                    && (report.links.contains_key(tag) || self.converges_on.contains_key(tag))
            }
            None => self.holdings.contains_key(&current) || self.converges_on.contains_key(tag),
        }
    }

    pub(crate) fn lack_of_image(&self, image: ImageId) -> Option<Lack> {
        use blockferry_model::failure::Kind::{Denied, Other};
        let (errand, hook) =
            (self.errands.get(&image), self.report.as_ref().and_then(|report| report.hook(None, image)));
        Some(match errand {
            _ if self.is_ready_for(image) => return None,
            _ if !self.is_live => Lack::passing("it is offline"),
            // A refusal or a hook's failure that has come twice will come again.
            Some(Errand { failure: Some(failure), failures, transfer: None, .. }) => Lack {
                words: failure.message.clone(),
                is_fatal: *failures >= 2 && matches!(failure.kind, Denied | Other),
            },
            _ if hook.is_some_and(|hook| hook.failure.is_none()) => {
                Lack::passing("its --on-available command is running")
            }
            Some(Errand { source: Some(source), .. }) => {
                Lack::passing(format!("it is fetching the image from {source}"))
            }
            Some(_) => Lack::passing("it is fetching the image"),
            None => Lack::passing("it is waiting for a site that can send the image"),
        })
    }

    /// For a tag that has named the image there since that `revision` of the tags.
    pub(crate) fn lack_of_link(&self, tag: &TagName, image: ImageId, revision: u64) -> Option<Lack> {
        let has_heard = self.tags_revision >= revision;
        let is_linked = match &self.report {
            Some(report) => report.links.get(tag) == Some(&image),
            None => has_heard && self.is_ready_for(image),
        };
        if is_linked {
            return self.report.as_ref()?.hook(Some(tag), image).map(|hook| match &hook.failure {
                Some(failure) => Lack { words: failure.clone(), is_fatal: true },
                None => Lack::passing("its --on-move command is running"),
            });
        }
        Some(match self.refusals.get(tag) {
            Some(refusal) if has_heard => Lack { words: refusal.reason.clone(), is_fatal: true },
            _ if !self.is_live => Lack::passing("it is offline"),
            _ => self.lack_of_image(image).unwrap_or_else(|| Lack::passing("its link has yet to move")),
        })
    }
}
