//! The earlier releases, which `integration/releases` lists and `integration/scripts/build-releases` builds.

use std::path::{Path, PathBuf};

#[derive(Clone, Copy)]
pub struct PastRelease {
    pub version: &'static str,
    commit: &'static str,
}

impl PastRelease {
    /// Oldest first.
    pub fn all() -> impl Iterator<Item = Self> {
        let lines =
            include_str!("../releases").lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
        lines.map(|line| {
            let (version, commit) = line.split_once(' ').expect("a release has a version and a commit");
            Self { version, commit }
        })
    }

    pub fn first() -> Self {
        Self::all().next().expect("there has been a release")
    }

    /// Where its programs are, under the directory that the script was given.
    pub fn directory(self, built: &Path) -> PathBuf {
        built.join(self.commit)
    }
}
