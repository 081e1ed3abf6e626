//! Which transfers begin now, and who sends for each. Sites that have an image pass it on, so it spreads as a tree.
//!
//! Sites that hold the same images ask for the same patch. So one of them can forward that while it is still arriving.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use blockferry_model::{
    failure::{Failure, Kind},
    ids::ImageId,
    names::SiteName,
    time::Timestamp,
};

use super::{Errand, Site, Sites, rollout::Rollout};

const SENDS_AT_ONCE: usize = 4;
/// A patch flows through a whole tree of sites at once, and so at the rate of one link divided by this.
const FORWARDS_AT_ONCE: usize = 2;
/// Beyond this, a site that had the image first sends only where no other can.
const SENDS_OF_AN_ORIGIN: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// A site that refuses an image, or whose hook fails, is asked ever less often, down to this.
const LONGEST_PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Wish {
    pub(crate) site: SiteName,
    pub(crate) image: ImageId,
    /// Its wave is still to come.
    pub(crate) stage: bool,
    /// The roll-out that it is for, by its place in the list.
    pub(crate) rollout: Option<usize>,
}

/// For each image that is spreading, the sites that had it first, and how many transfers each has been given.
pub(crate) type Origins = BTreeMap<ImageId, BTreeMap<SiteName, u32>>;

/// What sites should have and do not, the most urgent first.
pub(crate) fn wishes(sites: &Sites, rollouts: &[Rollout]) -> Vec<Wish> {
    let mut wishes = Vec::new();
    for (index, rollout) in
        rollouts.iter().enumerate().filter(|(_, rollout)| rollout.state.stage.goes_forward())
    {
        for (ahead, wave) in rollout.waves[rollout.state.wave as usize..].iter().enumerate() {
            let pairs =
                wave.iter().flat_map(|site| rollout.parts.iter().map(move |part| (site.clone(), part.image)));
            wishes.extend(
                pairs.map(|(site, image)| {
                    (ahead, Wish { site, image, stage: ahead > 0, rollout: Some(index) })
                }),
            );
        }
    }
    for (name, site) in sites {
        wishes.extend(
            site.converges_on
                .values()
                .map(|&image| (0, Wish { site: name.clone(), image, stage: false, rollout: None })),
        );
    }
    wishes.sort_by_key(|(ahead, _)| *ahead);
    let is_unmet = |Wish { site, image, stage, .. }: &Wish| {
        sites
            .get(site)
            .is_some_and(|site| if *stage { !site.holds(*image) } else { !site.is_ready_for(*image) })
    };
    let mut seen = BTreeSet::new();
    wishes
        .into_iter()
        .map(|(_, wish)| wish)
        .filter(|wish| is_unmet(wish) && seen.insert((wish.site.clone(), wish.image)))
        .collect()
}

/// The transfers to begin, each with its source. With none, the site builds the image itself, or its plan finds a way:
/// a relay, a depot, or the blocks of other images.
pub(crate) fn assign<'a>(
    sites: &'a Sites,
    wishes: &'a [Wish],
    origins: &mut Origins,
    now: Timestamp,
) -> Vec<(&'a Wish, Option<&'a SiteName>)> {
    let mut loads = BTreeMap::<Option<&SiteName>, usize>::new();
    for (site, (&image, errand)) in
        sites.values().flat_map(|site| site.errands.iter().map(move |errand| (site, errand)))
    {
        *loads.entry(errand.source.as_ref()).or_default() +=
            usize::from(errand.transfer.is_some() && !site.holds(image));
    }
    let kinds = kinds(sites);
    origins.retain(|image, _| wishes.iter().any(|wish| wish.image == *image));
    let (mut carriers, mut begun, mut crowded) = (BTreeMap::new(), Vec::new(), BTreeSet::new());
    for wish @ &Wish { image, .. } in wishes {
        let (site, holders) = (&sites[&wish.site], sites.iter().filter(|(_, site)| site.holds(image)));
        let sent =
            origins.entry(image).or_insert_with(|| holders.map(|(name, _)| (name.clone(), 0)).collect());
        let (carriers, forwarded_to) = carriers.entry(image).or_insert_with(|| {
            let carriers = carriers_of(image, sites, &kinds);
            let kinds = BTreeSet::from_iter(carriers.iter().filter_map(|carrier| carrier.stance.kind()));
            (carriers, kinds)
        });
        let errand = site.errands.get(&image);
        if !site.is_live || errand.is_some_and(|errand| errand.transfer.is_some()) {
            continue;
        }
        let is_due = errand.is_none_or(|errand| errand.retry_at <= now);
        if site.holds(image) {
            begun.extend(is_due.then_some((wish, None)));
            continue;
        }
        // Sites that are alike get the same answer, and in a large fleet most of them must wait.
        let (kind, last_source) =
            (kinds.get(&wish.site).copied(), errand.and_then(|errand| errand.source.as_ref()));
        let likeness = (image, site.is_dialable, &site.labels, last_source);
        // What an earlier try has brought makes its patch like no other.
        let kind = kind.filter(|_| errand.is_none());
        let likeness = (likeness, kind.filter(|kind| forwarded_to.contains(kind)));
        if crowded.contains(&likeness) {
            continue;
        }
        let mut near =
            Vec::from_iter(carriers.iter().filter(|other| site.is_dialable || other.site.is_dialable));
        let is_spent = |name| sent.get(name).is_some_and(|&count| count >= SENDS_OF_AN_ORIGIN);
        let rank = |other: &Carrier<'a>| {
            (last_source != Some(other.name), !is_spent(other.name), nearness(site, other.site))
        };
        let best = near.iter().map(|carrier| rank(carrier)).max();
        near.retain(|carrier| Some(rank(carrier)) == best);
        let load = |source| loads.get(&source).copied().unwrap_or(0);
        let turn = |other: &&Carrier<'a>| match (other.stance, load(Some(other.name))) {
            (Stance::Holds, load @ ..SENDS_AT_ONCE) => Some((load >= FORWARDS_AT_ONCE, 0, load)),
            (Stance::Forwards { to, hops }, load @ ..FORWARDS_AT_ONCE) if Some(to) == kind => {
                Some((false, hops, load))
            }
            _ => None,
        };
        let first = near.iter().filter_map(|other| Some((turn(other)?, other.name))).min();
        let (source, hops) = match first {
            Some(((_, hops, _), name)) => (Some(name), hops + 1),
            None if near.is_empty() && load(None) < SENDS_AT_ONCE => (None, 1),
            None => {
                crowded.insert(likeness);
                continue;
            }
        };
        // What failed for want of a source need not wait once there is one.
        let lacked_source = |errand: &Errand| {
            errand.source.is_none()
                && errand.failure.as_ref().is_some_and(|failure| failure.kind == Kind::Unreachable)
        };
        if is_due || source.is_some() && errand.is_some_and(lacked_source) {
            *loads.entry(source).or_default() += 1;
            source.and_then(|source| sent.get_mut(source)).into_iter().for_each(|count| *count += 1);
            let stance =
                kind.filter(|_| source.is_some()).map_or(Stance::Awaits, |to| Stance::Forwards { to, hops });
            forwarded_to.extend(stance.kind());
            carriers.push(Carrier { name: &wish.site, site, stance });
            begun.push((wish, source));
        }
    }
    begun
}

/// A live site that has an image, or soon will.
struct Carrier<'a> {
    name: &'a SiteName,
    site: &'a Site,
    stance: Stance,
}

#[derive(Clone, Copy)]
enum Stance {
    Holds,
    /// To sites of its own kind. It is so many links from one that holds the image.
    Forwards {
        to: SiteKind,
        hops: usize,
    },
    Awaits,
}

impl Stance {
    fn kind(self) -> Option<SiteKind> {
        if let Self::Forwards { to, .. } = self { Some(to) } else { None }
    }
}

/// It is the same for sites that hold the same images.
type SiteKind = usize;

/// A daemon of the first release has none, since it can neither forward nor wait for one that does.
fn kinds(sites: &Sites) -> BTreeMap<&SiteName, SiteKind> {
    let mut numbers = BTreeMap::new();
    let mut number = |site: &Site| {
        let (held, next) =
            (Vec::from_iter(site.holdings.keys().copied().filter(|&image| site.holds(image))), numbers.len());
        *numbers.entry(held).or_insert(next)
    };
    sites.iter().filter(|(_, site)| site.report.is_some()).map(|(name, site)| (name, number(site))).collect()
}

fn carriers_of<'a>(
    image: ImageId,
    sites: &'a Sites,
    kinds: &BTreeMap<&SiteName, SiteKind>,
) -> Vec<Carrier<'a>> {
    let running = |site: &'a Site| site.errands.get(&image).filter(|errand| errand.transfer.is_some());
    let sender = |site: &&'a Site| {
        let errand = running(site).filter(|errand| errand.is_first_try())?;
        sites.get(errand.source.as_ref()?).filter(|source| source.is_live)
    };
    let carrier = |(name, site): (&'a SiteName, &'a Site)| {
        // Only a line that leads to a holder counts, so no site comes to wait for one that waits for it.
        let hops =
            std::iter::successors(Some(site), sender).take(sites.len()).position(|site| site.holds(image));
        let stance = match (hops, kinds.get(name)) {
            (Some(0), _) => Stance::Holds,
            (Some(hops), Some(&to)) => Stance::Forwards { to, hops },
            _ => running(site).map(|_| Stance::Awaits)?,
        };
        Some(Carrier { name, site, stance })
    };
    sites.iter().filter(|(_, site)| site.is_live).filter_map(carrier).collect()
}

/// The tracker knows no distances but those that labels tell.
fn nearness(one: &Site, other: &Site) -> usize {
    one.labels.iter().filter(|(key, value)| other.labels.get(key) == Some(value)).count()
}

impl Errand {
    pub(crate) fn is_first_try(&self) -> bool {
        self.failure.is_none()
    }

    pub(crate) fn fail(&mut self, failure: Failure, now: Timestamp) {
        let is_refusal = matches!(failure.kind, Kind::Denied | Kind::Other);
        let is_as_before = self.failure.as_ref().is_some_and(|before| before.kind == failure.kind);
        self.failures = if is_as_before { self.failures.saturating_add(1) } else { 1 };
        let pause = Duration::from_millis(500 << self.failures.min(16));
        self.retry_at = now + pause.min(if is_refusal { LONGEST_PAUSE_AFTER_REFUSAL } else { LONGEST_PAUSE });
        (self.transfer, self.failure) = (None, Some(failure));
    }
}
