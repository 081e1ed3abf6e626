//! Releases, and what is said about them.

use blockferry_model::{
    failure::{Failure, Result},
    names::{brief, printable},
    release::{Refusal, Release, Signature},
    tag::{Origin, Pointer},
    time::Timestamp,
};

use crate as proto;

impl From<Release> for proto::Release {
    fn from(Release { statement, signatures }: Release) -> Self {
        let signature = |Signature { text, by, key }| proto::Signature { text, by, key };
        Self { statement: statement.into(), signatures: signatures.into_iter().map(signature).collect() }
    }
}

impl TryFrom<proto::Release> for Release {
    type Error = Failure;
    fn try_from(proto::Release { statement, signatures }: proto::Release) -> Result<Self> {
        let signature =
            |proto::Signature { text, by, key }| Signature { text, by: printable(&by), key: printable(&key) };
        Ok(Self {
            statement: statement.parse()?,
            signatures: signatures.into_iter().map(signature).collect(),
        }
        .within_limits()?)
    }
}

impl From<Pointer> for proto::sync_reply::Tag {
    fn from(Pointer { image, set_at, release, is_joint }: Pointer) -> Self {
        Self { image: image.to_string(), set_at: set_at.0, release: release.map(Into::into), joint: is_joint }
    }
}

impl TryFrom<proto::sync_reply::Tag> for Pointer {
    type Error = Failure;
    fn try_from(tag: proto::sync_reply::Tag) -> Result<Self> {
        // A release that cannot be read counts as none, and so holds up only its own tag.
        let release = tag.release.and_then(|release| release.try_into().ok());
        Ok(Self { image: tag.image.parse()?, set_at: Timestamp(tag.set_at), release, is_joint: tag.joint })
    }
}

impl From<Refusal> for proto::Refusal {
    fn from(Refusal { reason, firm }: Refusal) -> Self {
        Self { reason, firm }
    }
}

impl From<proto::Refusal> for Refusal {
    fn from(proto::Refusal { reason, firm }: proto::Refusal) -> Self {
        Self { reason: brief(&reason), firm }
    }
}

impl From<Origin> for proto::Origin {
    fn from(Origin { repository, commit, run }: Origin) -> Self {
        Self { repository, commit, run }
    }
}

impl From<proto::Origin> for Origin {
    fn from(proto::Origin { repository, commit, run }: proto::Origin) -> Self {
        Self { repository: brief(&repository), commit: brief(&commit), run: brief(&run) }
    }
}
