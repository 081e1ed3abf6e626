//! Which releases the library trusts, and the last that it has taken of each tag.
//!
//! A daemon's policy is written into the library, since any command that shares it sets its links.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use blockferry_host::{durable, text};
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    ids::ImageId,
    names::TagName,
    release::{Release, Statement},
    tag::Pointer,
    time::Timestamp,
};
use blockferry_release::{Quorum, Shortfall, Signers, Trust};
use serde::{Deserialize, Serialize};

use crate::{
    directory::{Directory, Folder, stored},
    manifest::Manifests,
};

const POLICY: &str = "trust.json";
/// Has the last release of each tag that the hook was run for.
const HANDED: &str = "handed";
/// Room for thousands of keys.
const LONGEST_FILE: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    /// The allowed signers. It is read for every check, so a change needs no restart.
    pub file: PathBuf,
    pub quorums: Vec<Quorum>,
}

impl Policy {
    pub fn read(&self) -> Result<Trust> {
        let signers = text::read(&self.file, LONGEST_FILE)?.parse::<Signers>();
        let signers = signers.map_err(|failure| failure.during(self.file.display()))?;
        Ok(Trust { signers, quorums: self.quorums.clone() })
    }
}

pub struct Releases {
    pub(crate) directory: Arc<Directory>,
    pub(crate) manifests: Arc<Manifests>,
    /// This process's own policy. It adds to the library's, and never takes its place.
    pub(crate) given: OnceLock<Policy>,
}

impl Releases {
    /// Has this process check releases, whatever the library says.
    pub fn insist_on(&self, policy: Policy) {
        self.given.get_or_init(|| policy);
    }

    /// Makes this the policy of all who use the library. Returns the one that has ended, if there is none now.
    pub fn adopt(&self, policy: Option<Policy>) -> Result<Option<Policy>> {
        let path = self.directory.root().join(POLICY);
        let before = stored::read_json::<Policy>(&path)?;
        match (policy, before) {
            (Some(policy), before) => {
                if before.as_ref() != Some(&policy) {
                    self.directory.write_json("trust.write", &path, &policy)?;
                }
                self.insist_on(policy);
                Ok(None)
            }
            (None, None) => Ok(None),
            (None, before) => {
                let folder = self.directory.folder(Folder::Releases);
                durable::absent_is_none(fs::remove_dir_all(&folder)).on("remove", &folder)?;
                durable::remove("trust.remove", &path).map(|()| before)
            }
        }
    }

    /// The one that the links obey.
    pub fn policy(&self) -> Result<Option<Policy>> {
        Ok(stored::read_json(&self.directory.root().join(POLICY))?.or_else(|| self.given.get().cloned()))
    }

    /// The image of the last release that was taken of this tag.
    pub fn taken(&self, tag: &TagName) -> Result<Option<ImageId>> {
        Ok(stored::read_json::<Release>(&self.path(tag))?.map(|taken| taken.statement.image()))
    }

    /// Fails unless one of the `offered` releases lets the image in. Once the image is here, its whole seal counts too.
    pub fn admit(&self, image: ImageId, offered: &[Release]) -> Result<()> {
        self.choose(image, offered, |_, _| Ok(())).map(drop)
    }

    /// The same before the hook is run. The tracker may keep a tag's moves from the site, so what the hook has had is
    /// remembered apart, and nothing older follows it but the release that the link has.
    pub fn hand_over(&self, image: ImageId, offered: &[Release]) -> Result<()> {
        let path = |release: &Release| {
            self.directory.path(Folder::Releases, HANDED).join(format!("{}.json", release.statement.tag))
        };
        let is_no_replay = |trust: &Trust, release: &Release| {
            let is_linked = read(&self.path(&release.statement.tag))?
                .is_some_and(|taken| taken.statement == release.statement);
            let last = read(&path(release))?.filter(|_| !is_linked);
            trust.judge(release, last.as_ref().map(|last| &last.statement), Timestamp::now())
        };
        let Some(release) = self.choose(image, offered, is_no_replay)? else { return Ok(()) };
        let is_newest = stored::read_json::<Release>(&path(release))?
            .is_none_or(|last| release.statement.may_follow(&last.statement));
        if is_newest { self.remember(&path(release), release) } else { Ok(()) }
    }

    /// The first that passes every policy, and `also`. None if there is no policy.
    fn choose<'a>(
        &self,
        image: ImageId,
        offered: &'a [Release],
        also: impl Fn(&Trust, &Release) -> Result<(), Shortfall>,
    ) -> Result<Option<&'a Release>> {
        let site = &self.directory.name().site;
        let refused = |why| Kind::Denied.because(format!("{site} takes only signed releases, and {why}"));
        let mut policies = Vec::from_iter(self.policy()?.into_iter().chain(self.given.get().cloned()));
        policies.dedup();
        if policies.is_empty() {
            return Ok(None);
        }
        let trusts = policies.iter().map(Policy::read).collect::<Result<Vec<_>>>();
        let (trusts, mut first) = (trusts.map_err(|failure| refused(failure.message))?, None);
        for release in offered {
            match trusts
                .iter()
                .try_for_each(|trust| self.judge(trust, image, release).and_then(|_| also(trust, release)))
            {
                Ok(()) => return Ok(Some(release)),
                Err(shortfall) => first = first.or(Some(shortfall.reason)),
            }
        }
        Err(refused(
            first.unwrap_or_else(|| format!("no release names {image}; push it with --tag TAG --sign KEY")),
        ))
    }

    /// Fails unless the tag's link may lead where the tracker says. A release that passes is remembered first.
    pub(crate) fn take(
        &self,
        trust: Option<&Result<Trust>>,
        tag: &TagName,
        pointer: &Pointer,
    ) -> Result<Result<(), Shortfall>> {
        let path = self.path(tag);
        let trust = match trust {
            None if path.exists() => {
                let why = format!(
                    "{tag} was taken as a signed release; give --trust, or delete {}",
                    path.display()
                );
                return Ok(Err(why.into()));
            }
            None => return Ok(Ok(())),
            Some(Err(failure)) => return Ok(Err(failure.message.clone().into())),
            Some(Ok(trust)) => trust,
        };
        let release = match &pointer.release {
            Some(release) if release.statement.tag == *tag => release,
            Some(other) => {
                return Ok(Err(
                    format!("the release that came for {tag} is one of {}", other.statement.tag).into()
                ));
            }
            None => {
                return Ok(Err(
                    format!("the last move of {tag} is not signed; make it with --sign KEY").into()
                ));
            }
        };
        match self.judge(trust, pointer.image, release) {
            Ok(taken) if taken.as_ref() != Some(release) => self.remember(&path, release).map(Ok),
            judged => Ok(judged.map(drop)),
        }
    }

    /// Gives the release of that tag which was taken before.
    fn judge(&self, trust: &Trust, image: ImageId, release: &Release) -> Result<Option<Release>, Shortfall> {
        let Statement { tag, number, seal, size, .. } = &release.statement;
        let root = self.manifests.open(image).ok().map(|manifest| manifest.root());
        if seal.image() != image || root.is_some_and(|root| (root.seal(), root.size) != (*seal, *size)) {
            return Err(format!("move {number} of {tag} names another image than {image}").into());
        }
        let taken = read(&self.path(tag))?;
        trust.judge(release, taken.as_ref().map(|taken| &taken.statement), Timestamp::now())?;
        Ok(taken)
    }

    fn remember(&self, path: &Path, release: &Release) -> Result<()> {
        for folder in [&self.directory.folder(Folder::Releases), durable::parent(path)] {
            self.directory.make_directory(folder).on("create", folder)?;
            durable::sync_directory(durable::parent(folder))?;
        }
        self.directory.write_json("release.take", path, release)
    }

    fn path(&self, tag: &TagName) -> PathBuf {
        self.directory.path(Folder::Releases, format!("{tag}.json"))
    }
}

/// A record that cannot be read lets nothing in.
fn read(path: &Path) -> Result<Option<Release>, Shortfall> {
    stored::read_json(path).map_err(|unread| Failure::from(unread).message.into())
}
