//! A roll-out, and what it does next.

use std::{collections::BTreeMap, time::Duration};

use blockferry_common::net::Access;
use blockferry_model::{
    ids::{ImageId, texts},
    names::{SiteName, TagName},
    release::Release,
    time::Timestamp,
};
use uuid::Uuid;

use super::{Lack, Site, Sites};

/// After this long a rollback is over, whoever has yet to follow it.
const RETURN_WITHIN: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, PartialEq)]
pub(crate) struct Rollout {
    pub(crate) id: Uuid,
    /// They move together.
    pub(crate) parts: Vec<Part>,
    pub(crate) waves: Vec<Vec<SiteName>>,
    /// The waves as they were written, by which the same command is known again.
    pub(crate) written: Vec<Vec<String>>,
    pub(crate) gate: Gate,
    /// So many offline sites of a wave do not hold it up.
    pub(crate) tolerance: u32,
    pub(crate) by: String,
    pub(crate) access: Access,
    pub(crate) began: Timestamp,
    pub(crate) state: State,
}

#[derive(Clone, PartialEq)]
pub(crate) struct Part {
    pub(crate) tag: TagName,
    pub(crate) image: ImageId,
    pub(crate) release: Option<Release>,
    /// What the tag named at each site where it has been moved.
    pub(crate) before: BTreeMap<SiteName, ImageId>,
    /// The same for all other sites, once the tag has moved there too.
    pub(crate) before_elsewhere: Option<ImageId>,
}

impl Part {
    /// An image whose place it has taken at some site.
    pub(crate) fn replaced(&self) -> Option<ImageId> {
        self.before.values().copied().find(|&before| before != self.image)
    }

    /// The moves that take it back, in order. One with no sites is for all.
    /// A site that had the image already needs a move only to be kept from that one.
    pub(crate) fn way_back(&self) -> Vec<(ImageId, Vec<SiteName>)> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        self.before.iter().for_each(|(site, &earlier)| groups.entry(earlier).or_default().push(site.clone()));
        groups.retain(|&earlier, _| earlier != self.image || self.before_elsewhere.is_some());
        self.before_elsewhere.map(|earlier| (earlier, Vec::new())).into_iter().chain(groups).collect()
    }
}

/// What must pass between waves.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Gate {
    /// This is asked after the last wave too.
    pub(crate) check: bool,
    pub(crate) wait_milliseconds: u64,
    pub(crate) approval: bool,
}

#[derive(Clone, Default, PartialEq)]
pub(crate) struct State {
    pub(crate) stage: Stage,
    pub(crate) since: Timestamp,
    pub(crate) wave: u32,
    /// How many waves have moved, and the tags' revision and date after its last move.
    pub(crate) moved: u32,
    pub(crate) revision: u64,
    pub(crate) moved_at: Timestamp,
    /// Of this wave.
    pub(crate) is_checked: bool,
    pub(crate) is_approved: bool,
    /// Why it was given up, or which sites it has left out.
    pub(crate) remark: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Stage {
    #[default]
    Fetching,
    Moving,
    Checking,
    /// It has failed, and going back needs a signature.
    Halted,
    Returning,
    Done,
    RolledBack,
}

impl Stage {
    pub(crate) fn name(self) -> &'static str {
        ["fetching", "moving", "checking", "halted", "returning", "done", "rolled-back"][self as usize]
    }

    pub(crate) fn is_over(self) -> bool {
        matches!(self, Self::Done | Self::RolledBack)
    }

    pub(crate) fn goes_forward(self) -> bool {
        matches!(self, Self::Fetching | Self::Moving | Self::Checking)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Step {
    /// Moves the tags at this wave's sites.
    Move,
    Check,
    NextWave,
    Finish,
    Halt(String),
    /// Moves the tags back wherever they have moved.
    Return(String),
    End,
}

impl Rollout {
    pub(crate) fn has_tag(&self, tag: &TagName) -> bool {
        self.parts.iter().any(|part| part.tag == *tag)
    }

    pub(crate) fn is_signed(&self) -> bool {
        self.parts.iter().any(|part| part.release.is_some())
    }

    pub(crate) fn current_wave(&self) -> &[SiteName] {
        &self.waves[self.state.wave as usize]
    }

    fn is_at_last_wave(&self) -> bool {
        self.state.wave as usize + 1 == self.waves.len()
    }

    pub(crate) fn awaits_check(&self) -> bool {
        self.state.stage == Stage::Checking && self.gate.check && !self.state.is_checked
    }

    pub(crate) fn awaits_approval(&self) -> bool {
        self.state.stage == Stage::Checking
            && self.gate.approval
            && !self.state.is_approved
            && !self.is_at_last_wave()
    }

    /// A check is of a wave that has had its time.
    pub(crate) fn waits_until(&self, now: Timestamp) -> Option<Timestamp> {
        let counts = self.state.stage == Stage::Checking && (self.gate.check || !self.is_at_last_wave());
        Some(self.state.since + Duration::from_millis(self.gate.wait_milliseconds))
            .filter(|&end| counts && end > now)
    }

    /// What it waits for at a site of one of its waves.
    pub(crate) fn lack(&self, wave: usize, name: &SiteName, site: &Site) -> Option<Lack> {
        let State { stage, moved, revision, .. } = self.state;
        // Once it is over, a site may have been given something else.
        let lack_of_link = |Part { tag, .. }: &Part, image| {
            let is_wanted = !stage.is_over() || site.converges_on.get(tag) == Some(&image);
            site.lack_of_link(tag, image, revision).filter(|_| is_wanted)
        };
        let lacks = self.parts.iter().filter_map(|part| match stage {
            Stage::Returning | Stage::RolledBack => lack_of_link(part, *part.before.get(name)?),
            _ if wave < moved as usize => lack_of_link(part, part.image),
            Stage::Halted => None,
            _ if wave > self.state.wave as usize && site.holds(part.image) => None,
            _ => site.lack_of_image(part.image),
        });
        lacks.min_by_key(|lack| !lack.is_fatal)
    }

    /// The sites of some waves that it waits for. One that has been retired is not among them.
    fn lacking<'a>(
        &'a self,
        waves: std::ops::Range<usize>,
        sites: &'a Sites,
    ) -> Vec<(&'a SiteName, &'a Site, Lack)> {
        let members = waves.flat_map(|wave| self.waves[wave].iter().map(move |name| (wave, name)));
        let lack =
            |(wave, name)| sites.get(name).and_then(|site| Some((name, site, self.lack(wave, name, site)?)));
        members.filter_map(lack).collect()
    }

    pub(crate) fn next(&self, sites: &Sites, now: Timestamp) -> Option<Step> {
        let (State { stage, since, moved, .. }, wave) = (&self.state, self.state.wave as usize);
        if *stage == Stage::Returning {
            let is_over = self
                .lacking(0..*moved as usize, sites)
                .iter()
                .all(|(_, site, lack)| lack.is_fatal || !site.is_live);
            return (is_over || now.since(*since) >= RETURN_WITHIN).then_some(Step::End);
        }
        if !stage.goes_forward() {
            return None;
        }
        let members = self.current_wave().iter().filter(|name| sites.contains_key(name)).count();
        let fatal = self.lacking(0..wave + 1, sites).into_iter().find(|(.., lack)| lack.is_fatal);
        let deserted = (members == 0).then(|| format!("every site of wave {} has been retired", wave + 1));
        if let Some(why) = fatal.map(|(name, _, lack)| format!("{name}: {}", lack.words)).or(deserted) {
            let has_moved = self.parts.iter().any(|part| part.replaced().is_some());
            return Some(if self.is_signed() && has_moved { Step::Halt(why) } else { Step::Return(why) });
        }
        let lacking = self.lacking(wave..wave + 1, sites);
        // A wave in which no site has the release shows nothing.
        let is_tolerated = lacking.len() <= self.tolerance as usize
            && lacking.len() < members
            && lacking.iter().all(|(_, site, _)| !site.is_live);
        let is_through = lacking.is_empty() || is_tolerated;
        match stage {
            Stage::Fetching => is_through.then_some(Step::Move),
            Stage::Moving => is_through.then_some(Step::Check),
            _ if self.awaits_check() || self.awaits_approval() || self.waits_until(now).is_some() => None,
            _ => Some(if self.is_at_last_wave() { Step::Finish } else { Step::NextWave }),
        }
    }

    /// Changes its own state. Moving the tags, and noting what they named, is the caller's part.
    pub(crate) fn take(&mut self, step: Step, now: Timestamp) {
        let state = &mut self.state;
        state.since = now;
        match step {
            Step::Move => (state.stage, state.moved) = (Stage::Moving, state.wave + 1),
            Step::Check => state.stage = Stage::Checking,
            Step::NextWave => {
                (state.stage, state.wave, state.is_checked, state.is_approved) =
                    (Stage::Fetching, state.wave + 1, false, false)
            }
            Step::Finish => state.stage = Stage::Done,
            Step::Halt(why) => (state.stage, state.remark) = (Stage::Halted, why),
            Step::Return(why) => (state.stage, state.remark) = (Stage::Returning, why),
            Step::End => state.stage = Stage::RolledBack,
        }
    }

    /// What it is doing or waiting for, or why it ended so.
    pub(crate) fn summary(&self, sites: &Sites, now: Timestamp) -> String {
        let (State { stage, remark, .. }, wave) = (&self.state, self.state.wave as usize);
        let waiting = |otherwise: &str| match &self.lacking(wave..wave + 1, sites)[..] {
            [] => otherwise.into(),
            [(name, _, lack)] => format!("{name}: {}", lack.words),
            [(name, _, lack), others @ ..] => format!("{name}: {} (and {} more)", lack.words, others.len()),
        };
        let doing = match stage {
            Stage::Fetching => waiting("its sites have the image"),
            Stage::Moving => waiting("its links have moved"),
            Stage::Checking => match self.waits_until(now) {
                Some(end) => format!("waiting until {end}"),
                None if self.awaits_check() => "waiting for its check".into(),
                None if self.awaits_approval() => {
                    format!("waiting for `agent rollout {} --approve`", self.parts[0].tag)
                }
                None => "it has passed".into(),
            },
            Stage::Halted => {
                return format!(
                    "{remark}; to go back, run `agent rollout {} --abort --sign KEY`",
                    self.parts[0].tag
                );
            }
            Stage::Returning => return format!("going back: {remark}"),
            Stage::RolledBack => {
                let lacking = self.lacking(0..self.state.moved as usize, sites);
                return match &Vec::from_iter(lacking.into_iter().map(|(name, ..)| name))[..] {
                    [] => format!("rolled back: {remark}"),
                    names => format!("rolled back, but not yet at {}: {remark}", some_of(names)),
                };
            }
            Stage::Done => return format!("done{remark}"),
        };
        format!("wave {} of {}: {doing}", wave + 1, self.waves.len())
    }
}

/// The first few of some names.
pub(crate) fn some_of(names: &[&SiteName]) -> String {
    const SHOWN: usize = 5;
    let rest =
        names.len().checked_sub(SHOWN + 1).map_or(String::new(), |more| format!(" and {} more", more + 1));
    texts(names.iter().take(SHOWN)).join(", ") + &rest
}
