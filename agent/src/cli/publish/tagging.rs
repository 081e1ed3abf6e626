//! Moves a depot's tag, and signs the move.

use std::time::Duration;

use blockferry_depot::{Depot, Entry, Move, Standing, Tagged};
use blockferry_model::{
    failure::{Kind, Result},
    names::{TagName, printable},
    release::Release,
    time::Timestamp,
};
use blockferry_peer::client::{Outset, Subject};

use crate::cli::{Session, sign::Mover};

/// Each time that a move is overtaken, another publisher has made its own.
const MOST_TRIES: usize = 50;

pub(super) fn ensure_no_signature_is_lost(mover: &Mover, standing: &Standing) -> Result<()> {
    match &standing.current {
        Some(Tagged { tag, release: Some(_), .. }) if !mover.signs() && !mover.may_drop_signatures() => Err(Kind::Usage.because(format!(
            "the last move of {tag} was signed, and sites that check would not follow this one; give --sign KEY, or --unsigned"
        ))),
        _ => Ok(()),
    }
}

pub(super) async fn move_tag(
    session: &Session,
    mover: &Mover<'_>,
    depot: &Depot,
    tag: &TagName,
    entry: &Entry,
) -> Result<Tagged> {
    for _ in 0..MOST_TRIES {
        let standing = depot.standing(tag).await?;
        ensure_no_signature_is_lost(mover, &standing)?;
        let next = next(session, mover, &standing, tag, entry).await?;
        if standing.current.as_ref() == Some(&next) || depot.move_tag(&standing, &next).await? {
            return Ok(next);
        }
    }
    Err(Kind::Conflict.because(format!("the image is published, but others keep moving {tag}; try again")))
}

async fn next(
    session: &Session,
    mover: &Mover<'_>,
    standing: &Standing,
    tag: &TagName,
    entry: &Entry,
) -> Result<Tagged> {
    // Sites order unsigned moves by their times, and the last publisher's clock may have been ahead.
    let (number, after) = standing.last_move().map_or((1, Timestamp(0)), |last| {
        (last.number.saturating_add(1), last.time + Duration::from_millis(1))
    });
    let mut last = Move {
        image: entry.image(),
        number,
        time: Timestamp::now().max(after),
        by: printable(&session.author()),
    };
    let (current, mut release) = (standing.current.as_ref(), None);
    if mover.signs() {
        let outset = Outset { number, current: current.and_then(|current| current.release.clone()) };
        let signed = mover
            .release(tag, &outset, &Subject { seal: entry.seal(), size: entry.size, earlier: None }, true)
            .await?;
        (last.number, release) = (signed.statement.number, Some(signed));
    }
    // Adding a signature is no new move, and nor is publishing the same image again with none.
    let statement = |release: &Option<Release>| release.as_ref().map(|release| release.statement.clone());
    let same = current.filter(|current| {
        current.last.image == last.image && statement(&current.release) == statement(&release)
    });
    Ok(Tagged { tag: tag.clone(), last: same.map_or(last, |same| same.last.clone()), release })
}
