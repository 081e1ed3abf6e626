//! The signed releases of tags. The tracker keeps them and turns away mistakes. Whose keys count is each site's to say.

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    manifest::Root,
    names::{SiteName, TagName},
    release::{CLOCK_TOLERANCE, Release, Signature, Statement},
    tag::TagMove,
    time::Timestamp,
};
use blockferry_release::{fingerprint, signer};

use super::{
    move_requests::{self, TagRequest},
    rows::{DeletedTag, ImageRow, Reach, TagRow},
    transaction::Transaction,
};

pub(super) fn of(txn: &mut Transaction, tag: &TagName, reach: &Reach) -> Result<Option<Release>> {
    let signed = reach.signed.map(|index| txn.require::<TagMove>(&(tag.clone(), index))).transpose()?;
    Ok(signed.and_then(|moved| moved.release))
}

fn current(txn: &mut Transaction, tag: &TagName, row: Option<&TagRow>) -> Result<Option<Release>> {
    row.and_then(|row| row.reaches.last()).map_or(Ok(None), |reach| of(txn, tag, reach))
}

fn least_number(row: Option<&TagRow>) -> u64 {
    row.map_or(0, |row| row.moves.max(row.released)).saturating_add(1)
}

/// Those that name the image now, at any site.
pub(crate) fn naming(txn: &mut Transaction, image: ImageId) -> Result<Vec<Release>> {
    let mut releases = Vec::new();
    for (tag, row) in txn.all::<TagRow>()? {
        for reach in row.reaches.iter().filter(|reach| reach.image == image) {
            releases.extend(of(txn, &tag, reach)?);
        }
    }
    releases.dedup_by(|one, other| one.statement == other.statement);
    Ok(releases)
}

/// The least number that the tag's next release may have, and the release that it has.
pub(crate) fn outset(txn: &mut Transaction, tag: &TagName) -> Result<(u64, Option<Release>)> {
    let row = txn.get::<TagRow>(tag)?;
    let used = txn.get::<DeletedTag>(tag)?.map_or(0, |gone| gone.moves.max(gone.released));
    Ok((least_number(row.as_ref()).max(used + 1), current(txn, tag, row.as_ref())?))
}

/// The root of the image that is to be signed. With none given, that of a rollback at those sites. For that, or if it is
/// asked for, the tag's latest release of the image comes too.
pub(crate) fn subject(
    txn: &mut Transaction,
    tag: &TagName,
    image: Option<ImageId>,
    at: &[SiteName],
    with_earlier: bool,
) -> Result<(Root, Option<Release>)> {
    let row = txn.get::<TagRow>(tag)?;
    let (to, ImageRow { root, .. }) = move_requests::target(txn, tag, image, row.as_ref(), at)?;
    let history = if image.is_none() || with_earlier { txn.all_under::<TagMove>(tag)? } else { Vec::new() };
    Ok((
        root,
        history.into_iter().rev().filter(|(_, moved)| moved.to == to).find_map(|(_, moved)| moved.release),
    ))
}

/// Checks what needs no catalog, and says of each signature that `by` brought it.
pub(crate) fn verified(
    Release { statement, signatures }: Release,
    tag: &TagName,
    by: &str,
) -> Result<Release> {
    let (at, now) = (statement.at, Timestamp::now());
    if statement.tag != *tag || signatures.is_empty() {
        return Err(Kind::Denied.because(format!("that is no signed release of {tag}")));
    }
    // Sites that took it would refuse every release until then.
    if at > now + CLOCK_TOLERANCE {
        return Err(Kind::Denied.because(format!(
            "the release is dated {at}, and it is {now} at the tracker; compare the two clocks"
        )));
    }
    let verify = |signature: Signature| {
        let key = signer(&statement, &signature)
            .ok_or_else(|| Kind::Denied.because("a signature is not that of its release"))?;
        Ok(Signature { by: by.into(), key: fingerprint(&key), ..signature })
    };
    Ok(Release { signatures: signatures.into_iter().map(verify).collect::<Result<_>>()?, statement })
}

/// The release that a move to this image is to have.
pub(super) fn for_move(
    txn: &mut Transaction,
    request: &TagRequest,
    ImageRow { root, .. }: &ImageRow,
    before: Option<&TagRow>,
) -> Result<Option<Release>> {
    let last = current(txn, &request.tag, before)?;
    let current = last.clone().filter(|last| last.statement.seal == root.seal());
    let Some(offered) = &request.release else { return Ok(current.filter(|_| !request.unsigned)) };
    let Statement { tag, number, seal, size, .. } = &offered.statement;
    if let Some(mut current) = current.filter(|current| current.statement == offered.statement) {
        for signature in &offered.signatures {
            if current.signatures.iter().all(|known| known.key != signature.key) {
                current.signatures.push(signature.clone());
            }
        }
        return Ok(Some(current.within_limits()?));
    }
    let follows = last.is_none_or(|last| offered.statement.may_follow(&last.statement));
    if (*seal, *size) != (root.seal(), root.size) || *number < least_number(before) || !follows {
        return Err(
            Kind::Conflict.because(format!("{tag} has moved since move {number} was signed; sign it again"))
        );
    }
    Ok(Some(offered.clone()))
}
